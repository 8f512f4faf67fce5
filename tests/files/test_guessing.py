"""What ``cran inspect`` offers, on files like those that people publish."""

import shlex
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cran_torch as ct
from cran_torch.cli import main
from cran_torch.files.evidence import behaviours
from cran_torch.files.guessing import WEIGHTS
from experiments.guessing.__main__ import main as guessing
from tests.files.writers import cells, draw, write


def offered(path, capsys, *flags):
    """What is printed, and each command's arguments for ``load_channels``."""
    assert main(["inspect", str(path), *flags]) == 0
    text = capsys.readouterr().out
    commands = [shlex.split(line)[4:-4] for line in text.splitlines() if line.startswith("  cran ")]
    pairs = (zip(words[::2], words[1::2], strict=True) for words in commands)
    return text, [{flag[2:]: value for flag, value in each} for each in pairs]


def lossy(shape, *axes):
    """Rayleigh fading, with 10 dB of spread in the gain along these axes."""
    sizes = [size if axis in axes else 1 for axis, size in enumerate(shape)]
    return draw(*shape) * 10 ** (np.random.default_rng(1).standard_normal(sizes) / 2)


@pytest.mark.parametrize(
    ("kind", "variables", "axes"),
    [
        ("mat7", {"H": draw(100, 1, 32, 4)}, "sample rx tx user"),
        ("mat7", {"H": draw(1, 8, 4, 2)}, "rx tx user bs"),
        ("mat7", {"H": draw(64, 8, 500)}, "tx user sample"),
        ("npy", {"H": draw(200, 4, 2, 16)}, "sample user rx tx"),
        # Scalars and lists of positions overrule the usual sizes.
        ("mat7", {"H": draw(100, 1, 32, 4), "K": 32, "Nt": 4}, "sample rx user tx"),
        ("mat7", {"H": draw(1, 100, 8, 36), "numUsers": 36, "N_tx": 8}, "rx sample tx user"),
        ("mat7", {"H": draw(1, 100, 8, 36), "K": 8, "M": 36}, "rx sample user tx"),
        ("npz", {"H": draw(12, 6), "ue_pos": np.ones((12, 2))}, "user tx"),
        ("mat7", {"H": draw(60, 16), "p": {"K": 30, "Nr": 2}}, "(user rx=2) tx"),
        ("npz", {"H": draw(5, 100), "num_aps": 50, "antennas_per_ap": 2}, "user (bs tx=2)"),
        # So does path loss.
        ("mat7", {"H": lossy((32, 4, 30), 1, 2)}, "tx bs user"),
        ("mat7", {"H": lossy((1, 100, 8, 36), 3)}, "rx sample tx user"),
        ("mat7", {"H": lossy((1, 100, 8, 36), 2)}, "rx sample user tx"),
        (
            "npy",
            {"H": np.stack([draw(100, 4, 8).real, draw(100, 4, 8).imag], 1)},
            "sample part user tx",
        ),
    ],
)
def test_the_best_reading(tmp_path, capsys, kind, variables, axes):
    _, readings = offered(write(tmp_path, kind, **variables), capsys)
    assert readings[0] == {"variable": "data" if kind == "npy" else "H", "axes": axes}
    assert len({reading["axes"] for reading in readings[:3]}) == 3


@pytest.mark.parametrize(
    ("kind", "saved", "alike"),
    [
        ("mat7", lossy((100, 32, 4), 0, 1), {"sample user tx", "bs user tx"}),
        ("npy", lossy((50, 6, 9, 4), 1, 2), {"sample user bs tx", "sample bs user tx"}),
    ],
)
def test_readings_that_the_numbers_cannot_tell_apart_are_both_offered(
    tmp_path, capsys, kind, saved, alike
):
    _, readings = offered(write(tmp_path, kind, H=saved), capsys)
    assert alike <= {reading["axes"] for reading in readings}


def test_no_reading_has_thousands_of_antennas(tmp_path, capsys):
    path = write(tmp_path, "mat7", H=draw(1, 100, 8, 36))
    for reading in offered(path, capsys)[1]:
        assert sum(ct.load_channels(path, **reading).antennas) < 1000


def test_a_long_axis_may_be_a_pool_of_users(tmp_path, capsys):
    text, readings = offered(write(tmp_path, "mat7", H=draw(1024, 2, 16)), capsys)
    assert readings[0] == {"variable": "H", "axes": "sample user tx"}
    assert readings[-1] == {"variable": "H(1:10,:,:)", "axes": "user rx tx"}
    assert "a pool of 1,024 users" in text


@pytest.mark.parametrize("names", [("Hhat", "H"), ("H_est", "H_true"), ("chan_mmse", "chan")])
def test_an_estimate_beside_its_truth(tmp_path, capsys, names):
    path = write(tmp_path, "mat7", **{names[1]: draw(4, 8), names[0]: draw(4, 8, seed=1)})
    assert f"--variable {names[0]} --truth {names[1]}" in offered(path, capsys)[0]
    path = write(tmp_path, "mat7", H_train=draw(4, 8), H_test=draw(4, 8), Hhat=draw(4, 3).real)
    assert "--truth" not in offered(path, capsys)[0]


def test_sizes_in_the_file_s_name(tmp_path, capsys):
    path = write(tmp_path, "npy", H=draw(16, 8))
    for name, axes in [("K16_Nt8.npy", "user tx"), ("8users_16ant.npy", "tx user")]:
        text, readings = offered(path := path.rename(tmp_path / name), capsys)
        assert readings[0]["axes"] == axes
        assert "in the name" in text


def test_how_the_power_behaves_along_each_axis():
    assert not behaviours(draw(40, 8, 16), 3)[[0, 2]].any()
    assert behaviours(lossy((400, 64, 2), 0, 1), 3)[0].tolist() == [1, 1, 0]
    delayed = draw(4, 8, 1) * np.exp(0.05j * np.arange(64)) + 0.1 * draw(4, 8, 64)
    assert behaviours(delayed, 3)[2].tolist() == [0, 0, 1]


@pytest.mark.parametrize("kind", ["mat7", "npy"])
def test_a_matrix_is_offered_both_ways_round(tmp_path, capsys, kind):
    near = np.where(np.arange(70) % 7 == np.arange(7)[:, None], 1, 0.05)
    text, readings = offered(write(tmp_path, kind, H=draw(7, 70) * near), capsys)
    assert {"tx user", "user tx"} <= {reading["axes"] for reading in readings}
    for pair in permutations(["user", "rx", "tx", "bs"], 2):
        assert '"{} {}"'.format(*pair) in text


def test_more_axes_than_words(tmp_path, capsys):
    path = write(tmp_path, "mat7", H=draw(2, 3, 2, 4, 2, 3, 2))
    assert ct.load_channels(path, **offered(path, capsys)[1][0]).channel.numel() == 576


def test_generated_files_are_scored_and_fitted(capsys):
    assert guessing(["--files", "66"]) == 0
    rows = {row.split("|")[1].strip(): row for row in capsys.readouterr().out.splitlines()}
    assert float(rows["more axes"].split("|")[4].strip(" %")) > 90
    assert guessing(["--files", "4", "--fit"]) == 0
    assert capsys.readouterr().out.split('"')[1::2] == list(WEIGHTS)


@pytest.mark.parametrize(
    "names",
    [
        ("H_r", "H_i"),
        ("Hr", "Hi"),
        ("H_re", "H_im"),
        ("HReal", "HImag"),
        ("real_channel", "imag_channel"),
        ("train_real_1", "train_imaginary_1"),
        ("re", "im"),
        ("csi_I", "csi_Q"),
    ],
)
def test_real_and_imaginary_parts_are_offered_joined(tmp_path, capsys, names):
    saved = draw(4, 16)
    path = write(tmp_path, "mat7", **{names[1]: saved.imag, names[0]: saved.real})
    _, readings = offered(path, capsys)
    assert all(reading["join"] == "part" for reading in readings)
    assert_array_equal(ct.load_channels(path, **readings[0]).channel[:, 0], saved)
    with pytest.raises(ValueError, match=f"{','.join(names)} .*--join part"):
        ct.load_channels(path, axes="user tx")


def test_a_reflected_channel_is_not_a_real_part(tmp_path, capsys):
    path = write(tmp_path, "mat7", H_r=draw(4, 64), H_i=draw(4, 64).real, H_d=draw(4, 8))
    assert "join" not in offered(path, capsys)[1][0]


@pytest.mark.parametrize("name", ["H", "Hall", "chan", "G", "A"])
def test_the_channel_among_a_workspace(tmp_path, capsys, name):
    beams, square = draw(16, 4, 50, seed=1), draw(16, 16, 60)
    workspace = {
        "W": beams,
        "Q": beams / np.linalg.norm(beams, axis=0),
        "C": square + square.conj().swapaxes(0, 1),
        "S": np.exp(0.5j * np.pi * np.arange(40_000)).reshape(4, -1),
        "D": np.eye(200, dtype=complex),
        "noise": draw(4, 10_000),
        "rx_signal": draw(4, 10_000),
        "sum_rate": abs(draw(50, 7)),
        "userPos": draw(4, 1),
        "SNR_dB": np.arange(7.0),
        name: draw(16, 4, 50),
    }
    scalars = {"K": 4, "Nt": 16, "ans": 1j, "iter": 50, "N0": 1, "title": "run"}
    text, readings = offered(write(tmp_path, "mat7", **workspace, **scalars), capsys)
    assert readings[0] == {"variable": name, "axes": "tx user sample"}
    assert "K = 4; Nt = 16" in text
    assert "N0 = 1" not in text
    assert "W" in text.partition("Other candidates")[2]


def test_gains_are_links_and_those_in_db_are_read_so(tmp_path, capsys):
    gains = abs(lossy((10, 25), 0, 1)) ** 2 * 1e-10
    text, readings = offered(write(tmp_path, "mat7", beta=gains, K=10), capsys)
    assert readings[0] == {"variable": "beta", "axes": "user bs"}
    assert "add --values power" in text
    assert readings[-1] == readings[0] | {"values": "power"}
    path = write(tmp_path, "mat7", beta=10 * np.log10(gains), K=10)
    found = ct.load_channels(path, **offered(path, capsys)[1][0])
    np.testing.assert_allclose(found.channel[:, 0].abs() ** 2, gains)


@pytest.mark.parametrize("parts", [False, True])
def test_a_file_past_the_limit_is_offered_in_part(tmp_path, capsys, parts):
    saved = draw(2000, 4, 16)
    path = write(
        tmp_path, "mat7", **{"Hr": saved.real, "Hi": saved.imag} if parts else {"H": saved}
    )
    text, (best, *_) = offered(path, capsys, "--max_gib", "0.001")
    assert "the commands take a slice" in text
    found = ct.load_channels(path, **best | {"max_gib": 0.001})
    assert_array_equal(found.channel[:, :, 0], saved[:10])


@pytest.mark.parametrize(
    ("shape", "preset"),
    [((64, 16), "deepmimo-v1"), ((1, 32), "deepmimo-matlab"), ((2, 32, 8), "deepmimo-matlab")],
)
def test_deepmimo_s_versions(tmp_path, capsys, shape, preset):
    users = cells((1, 3), [{"channel": h, "loc": np.ones((1, 3))} for h in draw(3, *shape)])
    path = write(tmp_path, "mat7", DeepMIMO_dataset=cells((1, 2), [{"user": users}] * 2))
    assert offered(path, capsys)[1][0]["preset"] == preset


def test_sionna_s_seven_axes(tmp_path, capsys):
    path = write(tmp_path, "pt", h=draw(2, 3, 1, 2, 4, 1, 5))
    assert offered(path, capsys)[1][0]["preset"] == "sionna"
