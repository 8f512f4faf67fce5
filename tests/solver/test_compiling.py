"""The kernels' cache, and running without it or without the compiler."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from numba import config
from numba.core import caching

from cran_torch.kernels import compiling

SOURCES = {
    "__init__": "",
    "constants": "SCALE = 2",
    "inner": "from cran_torch.kernels.compiling import leaf\nfrom .constants import SCALE\n"
    "@leaf\ndef scaled(x):\n    return SCALE * x",
    "outer": "from cran_torch.kernels.compiling import kernel\nfrom .inner import scaled\n"
    "@kernel\ndef run(x):\n    return scaled(x) + 1",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "first" / "toy_kernels"
    folder.mkdir(parents=True)
    for name, text in SOURCES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    compiling._warn_uncached.cache_clear()
    return folder


def run(folder):
    """The kernel's value at 10 after a fresh import, and whether it came from the cache."""
    sys.path.insert(0, str(folder.parent))
    importlib.invalidate_caches()
    try:
        kernel = importlib.import_module("toy_kernels.outer").run
        return kernel(10), bool(kernel.stats.cache_hits)
    finally:
        del sys.path[0]
        for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
            del sys.modules[name]


def test_a_change_to_an_imported_constant_or_function_is_compiled(package):
    assert run(package) == (21, False)
    assert run(package) == (21, True)
    (package / "constants.py").write_text("SCALE = 3")
    assert run(package) == (31, False)
    (package / "inner.py").write_text(SOURCES["inner"].replace("* x", "+ x"))
    assert run(package) == (14, False)


def test_installations_with_the_same_kernels_share_a_chosen_folder(package, tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    assert run(package) == (21, False)
    assert run(shutil.copytree(package, tmp_path / "second" / package.name)) == (21, True)


@pytest.mark.parametrize(
    ("owner", "name", "code"),
    [(tempfile, "TemporaryFile", errno.EROFS), (caching.IndexDataCacheFile, "save", errno.ENOSPC)],
)
def test_with_nowhere_to_write_the_kernels_run_and_say_so(package, monkeypatch, owner, name, code):
    def refuse(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, name, refuse)
    monkeypatch.setenv("XDG_CACHE_HOME", str(package.parent))
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR") as said:
        results = run(package), run(package)
    assert results == ((21, False), (21, False))
    assert len(said) == 1


def test_without_the_compiler_the_schemes_take_the_torch_path():
    program = """
import math, torch, cran_torch as ct
from cran_torch.schemes.warming import warm_up
warm_up(priced=True)
for scheme in (ct.WMMSE(), ct.DynamicWMMSE(), ct.PricedWMMSE()):
    power = torch.tensor(3.0, requires_grad=True)
    rate = scheme(ct.Problem([[[1.0, 2.0]]], [2], power)).weighted_sum_rate
    slope = torch.autograd.grad(rate, power)[0]
    assert abs(rate - 4) < 1e-6 and abs(slope * math.log(2) - 5 / 16) < 1e-5, (rate, slope)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
