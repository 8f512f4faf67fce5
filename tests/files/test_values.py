"""Files of power gains, linear or in dB."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cran_torch as ct
from tests.files.writers import draw, write


@pytest.mark.parametrize(
    ("saved", "values"),
    [(np.uint8(4), "power"), (10 * np.log10(4), "power_db"), (2.0, "amplitude")],
)
def test_a_gain_of_four_carries_log2_of_five(tmp_path, saved, values):
    found = ct.load_channels(write(tmp_path, "mat7", g=saved), values=values)
    rate = ct.air_rates(found.channel, found.channel.new_ones(1, 1), 1.0)
    assert rate.item() == pytest.approx(np.log2(5))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "g"])
def test_gains_in_db_with_missing_links(tmp_path, dtype):
    path = write(tmp_path, "npy", g=np.array([[-200, -np.inf], [0, 20]], dtype))
    found = ct.load_channels(path, axes="user bs", values="Power-dB")
    assert_allclose(found.channel[:, 0], [[1e-10, 0], [1, 10]], rtol=1e-6)
    assert "no phase" in found.source


@pytest.mark.parametrize(
    ("saved", "hint"),
    [([0.0, 4], "--values power,"), ([-90.0, -70], "--values power_db"), ([-1.0, 4], None)],
)
def test_real_numbers_of_one_sign_get_a_hint(tmp_path, saved, hint):
    found = ct.load_channels(write(tmp_path, "npy", g=np.array(saved)), axes="user")
    assert_allclose(found.channel.ravel(), saved)
    assert hint in found.source if hint else "--values" not in found.source


@pytest.mark.parametrize(
    ("saved", "values", "message"),
    [
        (np.array([1.0, -90]), "power", r"at least 0, got -90.0 at data\[1\].*power_db"),
        (np.array([1.0, 1e9]), "power_db", r"gains in dB, got 1000000000.0 at data\[1\]"),
        (np.array([np.nan, 1]), "power_db", r"got nan at data\[0\].*-inf"),
        (draw(2), "power", "is complex"),
        (np.ones(2), "db", "expected one of amplitude, power, power_db"),
    ],
)
def test_what_is_no_power_gain(tmp_path, saved, values, message):
    with pytest.raises(ValueError, match=message):
        ct.load_channels(write(tmp_path, "npy", g=saved), axes="user", values=values)
