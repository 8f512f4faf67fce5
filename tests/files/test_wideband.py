"""A file's subcarriers, kept together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cran_torch as ct
from cran_torch.cli import main
from cran_torch.network.recorded import RecordedDrop
from tests.files.writers import cells, draw, write

SAVED = draw(5, 3, 4, 2)
AXES = "subcarrier user tx sample"


def test_the_subcarriers_follow_the_batch_axes(tmp_path):
    path = write(tmp_path, "npz", H=SAVED, T=2 * SAVED)
    apart = ct.load_channels(path, "H", AXES)
    assert (apart.subcarriers, apart.batch_axes) == (1, ("subcarrier", "sample"))
    assert "--wideband" in apart.source
    found = ct.load_channels(path, "H", AXES, conjugate=True, truth="T", wideband=True)
    assert "2 samples of 5 subcarriers [sample 2]" in repr(found)
    assert_array_equal(found.channel[1, :, :, 0], SAVED[..., 1].conj())
    assert_array_equal(found.truth, 2 * found.channel)


def test_presets_cells_and_one_subcarrier(tmp_path):
    saved = draw(2, 3, 1, 2, 4, 1, 6)
    found = ct.load_channels(write(tmp_path, "pt", h=saved), preset="sionna", wideband=True)
    assert (found.channel.shape, found.subcarriers) == ((2, 1, 6, 3, 1, 8), 6)
    path = write(tmp_path, "mat7", H=cells((1, 5), SAVED))
    found = ct.load_channels(path, axes="user tx sample", join="subcarrier", wideband=True)
    assert_array_equal(found.channel[1, :, :, 0], SAVED[..., 1])
    found = ct.load_channels(write(tmp_path, "npy", H=SAVED[:1]), axes=AXES, wideband=True)
    assert (found.channel.shape, found.subcarriers) == ((2, 3, 1, 4), 1)


def test_it_needs_an_axis_of_that_name(tmp_path):
    with pytest.raises(ValueError, match="wideband: expected one axis named subcarrier"):
        ct.load_channels(write(tmp_path, "npy", H=SAVED), axes="tone user tx sample", wideband=True)


def test_a_drop_s_slots_are_whole_bands(tmp_path):
    path = write(tmp_path, "npy", H=SAVED)
    channels = ct.load_channels(path, axes=AXES, antennas=2, wideband=True)
    drop = RecordedDrop(channels, estimation_error=0.5, unrelated=True)
    problem = drop.problem(1)
    assert (len(drop), problem.subcarriers, problem.batch_shape) == (2, 5, ())
    gains = (abs(SAVED[..., 1]) ** 2).reshape(5, 3, 2, 2).mean((0, 3))
    assert_allclose(problem.channel_error, gains)
    assert_allclose(problem.strength_db, 10 * np.log10(gains))
    assert drop.batch().batch_shape == (2,)
    assert_array_equal(drop.subset([1]).problem().channel, problem.channel)
    both = (ct.load_channels(path, "data[:,:,:,0]", AXES[:-7], wideband=x) for x in (False, True))
    assert len({RecordedDrop(each).digest() for each in both}) == 2


def test_the_command_fills_the_subcarriers_with_water(tmp_path):
    floors = np.array([0.8, 1, 1.2])
    np.savetxt(path := tmp_path / "h.txt", floors**-0.5)
    flags = ["--axes", "subcarrier tx", "--wideband", "--scheme", "WMMSE", "--power", str(1 / 3)]
    assert main(["solve", "--channels", str(path), *flags, "--out", str(tmp_path / "o")]) == 0
    with np.load(tmp_path / "o" / "solution.npz") as solution:
        assert solution["weighted_sum_rate"] == pytest.approx(np.log2(4 / 3 / floors).mean(), 2e-3)
