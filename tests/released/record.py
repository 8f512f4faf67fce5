"""What each release offered, as data. Run in a release's checkout, this writes its folder here.

The tests call the same functions on today's code. Never write a release's folder again.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import torch

import cran_torch as ct
from cran_torch import cli

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("v*_*"))

FIELDS = ("beamformers", "clusters", "air_rates", "rates", "power", "backhaul_load", "iterations")
SCHEMES = {
    "algorithm 1": lambda: ct.DynamicWMMSE(),
    "algorithms 2 and 3": lambda: ct.StaticWMMSE(ct.MaxLoading((70, 10), gap_db=14)),
    "algorithms 2 and 4": lambda: ct.StaticWMMSE(ct.Biased((0, 6), 12)),
    "strongest 2": lambda: ct.WMMSE(ct.Strongest(2)),
    "disjoint": lambda: ct.WMMSE(ct.Disjoint()),
    "unrolled": lambda: ct.UnrolledWMMSE(iterations=15, exponent=3, overshoot=0.2),
    "starts and momentum": lambda: ct.WMMSE(
        ct.Strongest(2), iterations=15, starts=["matched", "greedy", "rzf"], momentum=0.8
    ),
    "MRT": lambda: ct.MRT(ct.Strongest(2)),
    "ZF": lambda: ct.ZF(ct.Disjoint()),
    "RZF": lambda: ct.RZF(ct.Strongest(2)),
    "GreedyZF": lambda: ct.GreedyZF(),
}
# These promise the most rate, so their defaults and results may get better.
IMPROVING = ("PricedWMMSE", "CompressedWMMSE", "NeuralWMMSE")
SCHEMES |= {name: lambda name=name: getattr(ct, name)() for name in IMPROVING}


def arguments(function):
    """By name, each argument's place (or None) and default. `**options` go on to the bases."""
    owners = function.__mro__ if inspect.isclass(function) else []
    found = {}
    for callee in [vars(x)["__init__"] for x in owners if "__init__" in vars(x)] or [function]:
        listed = [x for x in inspect.signature(callee).parameters.values() if x.name != "self"]
        first = not found
        for place, x in enumerate(listed):
            if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY):
                by_place = first and x.kind is x.POSITIONAL_OR_KEYWORD
                default = "required" if x.default is x.empty else repr(x.default)
                found.setdefault(x.name, [place if by_place else None, default])
        if not any(x.kind is x.VAR_KEYWORD for x in listed):
            break
    return found


def has_member(kind, name):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return hasattr(kind, name) or name in {field.name for field in fields}


def flags(program):
    """The flags in the help of a subcommand or an experiment."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if program.startswith("experiments."):
            import_module(f"{program}.__main__").main(["--help"])
        else:
            cli.main([program, "--help"])
    return re.findall(r"^  (--[\w.]+)", printed.getvalue(), re.MULTILINE)


def _batch(**more):
    parts = np.random.default_rng(0).standard_normal((3, 5, 2, 7, 2))
    channel = parts.view(complex)[..., 0]
    return ct.Problem(channel, (4, 2, 1), [30, 10, 10], 1, [9, 4, 4], tiers=(0, 1, 1), **more)


PROBLEMS = {
    "paper": lambda: ct.HexNetwork().drop(0).problem(0, (245, 70)),
    "batch": _batch,
    "streams": lambda: _batch(streams=2),
    "error": lambda: _batch(channel_error=0.1),
    "both": lambda: _batch(streams=2, channel_error=0.1),
}


def numbers(name):
    """A scheme on the paper's network, on batches of other sizes, and over a few fair slots."""
    scheme, found = SCHEMES[name](), {}
    for label, problem in PROBLEMS.items():
        solution = scheme(problem())
        found |= {f"{label} {field}": getattr(solution, field) for field in FIELDS}
    found["paper beamformers"] = found["paper beamformers"].sum(0)
    small = ct.HexNetwork(cells=1, users_per_cell=8).drop(1)
    found["fair rates"] = ct.simulate(scheme, small, 3, (245, 70)).mean_rates_mbps
    return {f"{name}: {key}": value.numpy() for key, value in found.items()}


def _interface(reference):
    """The arguments of all that docs/api.rst shows, or None for an attribute."""
    module, paths = "", {f"cran_torch.simulation.{x}": "" for x in ct.simulation.__all__}
    for kind, name, members in re.findall(r"\.\. (\w+):: (\S+)(?:\n +:members:(.*))?", reference):
        if kind == "currentmodule":
            module = name
        elif kind != "automodule":
            name = name.removesuffix("()")
            paths[name if "." in name else f"{module}.{name}"] = members
    paths |= {f"cran_torch.{name}": "" for name in ct.__all__ if f"cran_torch.{name}" not in paths}
    found = {}
    for path, named in paths.items():
        value = pkgutil.resolve_name(path)
        built = not re.search(rf"\b{path.rpartition('.')[2]}\(\)", reference)
        plain = inspect.isclass(value) and issubclass(value, Exception)
        found[path] = arguments(value) if built and not plain else None
        if inspect.isclass(value):
            members = re.findall(r"\w+", named)
            if not issubclass(value, torch.nn.Module) and not path.endswith("Drops"):
                members += [*vars(value), *getattr(value, "__annotations__", ())]
            for member in (x for x in members if not x.startswith("_")):
                method = getattr(value, member, None)
                found[f"{path}:{member}"] = arguments(method) if callable(method) else None
    return found


if __name__ == "__main__":
    frozen = HERE / "v{}_{}".format(*ct.__version__.split("."))
    (frozen / "pages").mkdir(parents=True)
    shutil.copytree("configs", frozen / "configs", copy_function=shutil.copyfile)
    for page in [Path("README.md"), *Path("docs").glob("*.md")]:
        pattern = r"^```(?:py|python|sh|bash|console|yaml)\n.*?^```\n"
        if found := re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
            (frozen / "pages" / page.name).write_text("\n".join(found), "utf-8")
    import_module("cran_torch.simulation")
    experiments = sorted(x.parent.name for x in Path("experiments").glob("*/__main__.py"))
    programs = [*cli.COMMANDS, *(f"experiments.{x}" for x in experiments)]
    offered = {
        "interface": _interface(Path("docs/api.rst").read_text("utf-8")),
        "flags": {program: flags(program) for program in programs},
    }
    for key, table in offered.items():
        rows = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in table.items())
        (frozen / f"{key}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    arrays = {key: value for name in SCHEMES for key, value in numbers(name).items()}
    np.savez_compressed(frozen / "numbers.npz", **arrays)
