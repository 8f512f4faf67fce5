"""A file's channel as an estimate: the truth beside it, and a level for its error."""

import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import cran_torch as ct
from cran_torch.files import Channels
from cran_torch.network.recorded import RecordedDrop
from tests.files.writers import cells, draw, write

GAIN = np.array([[1.0, 0.01], [0.25, 4.0], [9.0, 1.0]])
SCALE = np.sqrt(np.repeat(GAIN, [3, 2], axis=1)[:, None] / 2)
ESTIMATE = np.sqrt(0.8) * SCALE * draw(2, 500, 3, 2, 5)
TRUTH = ESTIMATE + np.sqrt(0.2) * SCALE * draw(2, 500, 3, 2, 5, seed=1)


def drop(truth=TRUTH, **settings):
    true = None if truth is None else torch.tensor(truth)
    return RecordedDrop(Channels(torch.tensor(ESTIMATE), (3, 2), truth=true), **settings)


def test_the_truth_is_read_as_the_estimate_is(tmp_path):
    estimate, truth = (
        cells((1, 2), [h[..., :3], h[..., 3:]]) for h in (draw(3, 5), draw(3, 5) + 1)
    )
    path = write(tmp_path, "mat7", Hhat=estimate, H=truth)
    found = ct.load_channels(path, axes="user tx", join="bs", conjugate=True, truth="H")
    assert_array_equal(found.channel[:, 0], draw(3, 5).conj())
    assert_array_equal(found.truth[:, 0], draw(3, 5).conj() + 1)
    assert "an estimate of H" in repr(found)


def test_problems_hold_the_estimate_and_true_problems_the_truth():
    both = drop(estimation_error=0.2)
    assert_array_equal(both.problem(503).channel, ESTIMATE[1, 3])
    assert_array_equal(both.true_problem(1503).channel, TRUTH[1, 3])
    assert_array_equal(both.true_batch().channel, TRUTH)
    assert_array_equal(both.subset([7, 2]).true_batch().channel, TRUTH[0, [7, 2]])
    assert_allclose(both.true_problem(0, 30, [1, 2, 3]).backhaul, [3, 3])
    assert both.true_problem().channel_error is None
    assert drop().problem().channel_error is None
    assert drop(None, estimation_error=0.2).true_problem() is None
    assert drop(None).true_batch() is None


@pytest.mark.parametrize("truth", [TRUTH, None], ids=["with the truth", "without"])
def test_the_level_gives_the_variance_that_the_error_was_drawn_with(truth):
    known = drop(truth, estimation_error=0.2)
    assert_allclose(known.problem(4).channel_error, 0.2 * GAIN, rtol=0.05)
    assert_array_equal(known.batch().channel_error[1, 9], known.problem(4).channel_error)


def test_unrelated_samples_and_subsets_have_their_own_error():
    expected = 0.2 * np.mean(abs(TRUTH[0, 4, 1, :, 3:]) ** 2)
    apart = drop(estimation_error=0.2, unrelated=True)
    assert apart.problem(4).channel_error[1, 1].item() == pytest.approx(expected)
    assert apart.batch().channel_error[0, 4, 1, 1].item() == pytest.approx(expected)
    part = drop(estimation_error=0.2).subset([4])
    assert part.problem().channel_error[1, 1].item() == pytest.approx(expected)


def test_a_truth_with_no_level_says_what_error_the_file_shows():
    text = drop().describe()
    assert float(re.search(r"own error is (\S+)", text)[1]) == pytest.approx(0.2, rel=0.03)
    assert "--estimation_error" in text
    assert "can promise" in drop(None, estimation_error=0.2).describe()


def test_the_digest_follows_both_and_is_the_first_release_s_without_them():
    drops = [drop(None), drop(), drop(-TRUTH), drop(estimation_error=0.1)]
    drops += [drop(None, estimation_error=0.1), drop(None, estimation_error=0.2)]
    assert len({each.digest() for each in drops}) == len(drops)
    plain = Channels(torch.arange(12.0).reshape(2, 2, 1, 3).cdouble(), (2, 1))
    assert RecordedDrop(plain, power=2, estimation_error=0).digest() == (
        "db25ad021ba84b16a71890dd43b27c396b4d2f5765e5262a16009f1b0eeec291"
    )


@pytest.mark.parametrize("level", [-0.1, 1, 10, float("nan"), "0.1"])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="estimation_error: expected"):
        drop(estimation_error=level)


def test_a_truth_of_another_shape(tmp_path):
    with pytest.raises(ValueError, match="truth: expected the channel's shape"):
        drop(TRUTH[0])
    path = write(tmp_path, "npz", Hhat=draw(3, 5), H=draw(4, 5))
    with pytest.raises(ValueError, match="truth: expected the shape of"):
        ct.load_channels(path, "Hhat", "user tx", truth="H")
    with pytest.raises(ValueError, match="truth: the file has no 'Htrue'"):
        ct.load_channels(path, axes="user tx", truth="Htrue")
