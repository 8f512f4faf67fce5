"""The examples, command lines and configs of release 0.1's manual still run."""

import re
import shlex
import shutil
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from cran_torch.cli import main
from cran_torch.config.files import read_config
from tests.released.record import FROZEN, flags

PAGES = sorted((FROZEN / "pages").glob("*.md"))
CELL = "--network.cells 1 --network.users_per_cell 6"
SHORT = {
    "solve": "--tensorboard false",
    "simulate": "--slots 2 --workers 0",
    "train": "--trainer.max_steps 1 --trainer.logger false --trainer.limit_val_batches 0 "
    "--batch_size 1 --test_drops 1 --test_slots 1",
}
# These need other processes. tests/simulation and tests/learning run their like.
ELSEWHERE = ("--scheduler", "--trainer.devices")


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [text for language, text in found if language in languages]


def command_lines(page):
    text = "".join(blocks(page, "bash", "sh", "console")).replace("\\\n", "")
    lines = re.findall(r"^(?:\$ | +)?cran (\w+(?: .*)?)$", text, re.MULTILINE)
    return [line for line in lines if not any(flag in line for flag in ELSEWHERE)]


def run(line, cell=CELL):
    words = shlex.split(line, comments=True)
    if words[0] in SHORT:
        words += SHORT[words[0]].split() + cell.split() * ("--channels" not in words)
    assert main(words) == 0, line


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FROZEN / "configs", "configs")
    yield tmp_path
    sys.modules.pop("nearby", None)


def draw(*shape):
    return 1e-6 * np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]


def cells(shape, make):
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = make()
    return array


def write_channel_files():
    scipy.io.savemat("channels.mat", {"H": draw(1, 8, 4, 2), "K": 4.0})
    scipy.io.savemat("h.mat", {"H": draw(2, 3, 4, 2)})
    with h5py.File("channels.h5", "w") as file:
        file["H"] = 1e6 * draw(3, 4, 2, 6)
    torch.save(torch.tensor(draw(1, 3, 2, 2, 4, 1, 2)), "sionna.pt")
    np.save("traced.npy", draw(3, 2, 2, 4, 1, 2))
    torch.save([torch.tensor(draw(3, 2, 4, 2))] * 2, "deepmimo.pt")
    station = {"user": cells((1, 3), lambda: {"channel": draw(2, 4, 5)})}
    scipy.io.savemat("deepmimo.mat", {"DeepMIMO_dataset": cells((1, 2), lambda: station)})
    scipy.io.savemat("quadriga.mat", {"H": cells((3, 2), lambda: draw(2, 4, 5))})


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_python_examples_run(page):
    namespace = {"__name__": "__main__"}
    for example in blocks(page, "python"):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", list(filter(command_lines, PAGES)), ids=lambda x: x.name)
def test_command_lines_and_printed_configs_run(page, folder):
    write_channel_files()
    for module in blocks(page, "py"):
        (folder / "nearby.py").write_text(module)
    if page.name == "simulation.md":
        run("train --scheme.iterations 3")
    for line in command_lines(page):
        run(line)
    for config in blocks(page, "yaml"):
        (folder / "printed.yaml").write_text(config)
        run(f"{'simulate' if 'schemes:' in config else 'solve'} --config printed.yaml")


@pytest.mark.parametrize(
    "name",
    [
        f"{kind}/{path.name}"
        for kind in ("solve", "train", "learned", "paper")  # The pages run those of simulate.
        for path in sorted((FROZEN / "configs" / kind).iterdir())
    ],
)
def test_configs_run(name):
    kind, line = name.partition("/")[0], f"--config configs/{name}"
    if kind == "paper":
        keys = {flag[2:].partition(".")[0] for flag in flags("experiments.paper")}
        assert set(read_config(f"configs/{name}")) <= keys
    elif kind == "learned":
        run(f"solve {line}", "--network.users_per_cell 2")
    else:
        run(f"{kind} {line}" + " --scheme.iterations 3" * (kind == "train"))
