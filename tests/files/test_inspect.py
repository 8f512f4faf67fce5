"""``cran inspect`` lists a file, and the commands that it offers run."""

import shlex
import shutil
import subprocess

import numpy as np
import pytest

from cran_torch.cli import main
from tests.files.writers import cells, draw, write


def commands(path, capsys, *flags):
    assert main(["inspect", str(path), *flags]) == 0
    text = capsys.readouterr().out
    return text, [shlex.split(line) for line in text.splitlines() if line.startswith("  cran ")]


@pytest.mark.parametrize(
    ("kind", "variables", "count"),
    [
        ("mat73", {"H": 1e-6 * draw(1, 4, 3, 2), "xy": np.ones((40, 2))}, 3),
        ("mat7", {"H": cells((1, 2), [draw(2, 3), draw(4, 3)])}, 4),
        ("mat7", {"H": cells((3, 2), draw(6, 2, 4))}, 4),
        ("mat7", {"H": cells((1, 2), [draw(2, 3), draw(4, 5)])}, 3),
        ("npy", {"H": draw(2, 3, 1, 4, 2).real.astype("f4")}, 3),
        ("pt", {"H": draw(1, 3, 1, 2, 2, 1, 2)}, 3),
        ("npz", {"-it's $(x); {1}, \x1b[2J\n": draw(2, 3)}, 3),
        ("hdf5", {"run 1/1e3": draw(4)}, 3),
        ("npz", {"h": np.float64(3)}, 2),
    ],
)
def test_offered_commands_solve(tmp_path, capsys, monkeypatch, kind, variables, count):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, kind, **variables).rename("my file's $HOME.dat")
    text, offered = commands(path, capsys)
    assert "\x1b" not in text
    assert len(offered) == count
    for number, command in enumerate([offered[0], offered[-1]]):
        assert main([*command[1:], "--out", f"out{number}"]) == 0
        assert "implausibl" not in capsys.readouterr().err
        with np.load(f"out{number}/solution.npz") as solution:
            assert (solution["weighted_sum_rate"] > 1).all()


@pytest.mark.skipif(not shutil.which("sh"), reason="needs sh")
def test_sh_reads_the_commands_and_they_have_no_quote_that_cmd_lacks(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, "mat7", H=cells((1, 2), draw(2, 60, 4)), K=30, Nr=2).rename("a & b.mat")
    lines = [line for line in commands(path, capsys)[0].splitlines() if line.startswith("  cran ")]
    assert "'" not in "".join(lines)
    script = f'cran() {{ printf "%s\\n" "$@"; }}; {lines[0]}'
    words = subprocess.check_output(["sh", "-c", script], text=True).splitlines()
    assert words[2:7:2] == ["a & b.mat", "H{:}", "(user rx=2) tx"]


def test_listing_and_choice_of_variable(tmp_path, capsys):
    path = write(tmp_path, "mat7", K=np.uint8(4), s={"H": draw(2, 3), "note": "x"}, G=np.eye(5))
    text, [command, *_] = commands(path, capsys)
    rows = [" ".join(line.split()) for line in text.splitlines()[1:5]]
    assert rows == ["K 1 x 1 uint8 = 4", "s.H 2 x 3 complex128", "s.note text", "G 5 x 5 float64"]
    assert "s.H" in command
    assert "G" in commands(path, capsys, "--variable", "G")[1][0]


def test_a_long_axis_is_offered_as_samples(tmp_path, capsys):
    text, offered = commands(write(tmp_path, "npy", H=draw(5000, 4, 2).real), capsys)
    assert any("sample tx part" in command for command in offered)
    assert '--variable "data[0:10]"' in text


def test_a_bad_channel_is_listed_and_gets_no_command(tmp_path, capsys):
    path = write(tmp_path, "npz", H=np.full((3, 4), np.nan))
    assert main(["inspect", str(path)]) == 1
    captured = capsys.readouterr()
    assert "3 x 4 float64" in captured.out
    assert "cran solve" not in captured.out
    assert "got nan at H[0,0]" in captured.err
