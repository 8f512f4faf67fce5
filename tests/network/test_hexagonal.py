import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close


def distances(drop):
    return np.linalg.norm(drop.user_positions_m[:, None] - drop.image_positions_m, axis=-1)


def test_the_defaults_are_table_one():
    problem = ct.HexNetwork().drop(0).problem(0, (245, 70))
    assert problem.channel.shape == (210, 2, 70)
    assert problem.antennas == (4, 2, 2, 2) * 7
    close(problem.power[:4], [19.952623, 1, 1, 1], 1e-6)
    close(problem.noise * 1e13, 1.2589254, 1e-6)
    close(problem.backhaul[:4], [24.5, 7, 7, 7])


def test_path_loss_shadowing_and_fading():
    plain, drop = ct.HexNetwork(shadowing_db=0).drop(1), ct.HexNetwork().drop(1)
    km = distances(plain) / 1000
    close(plain.gain_db[:, 0], 15 - 128.1 - 37.6 * np.log10(km[:, 0]))
    close(plain.problem().strength_db[:, 1], 30 + 15 - 140.7 - 36.7 * np.log10(km[:, 1]))
    assert (drop.gain_db - plain.gain_db).std() == pytest.approx(8, rel=0.03)
    amplitude = np.repeat(10 ** (drop.gain_db / 20), drop.network.antennas, -1)[:, None]
    fading = abs(drop.problem().channel.numpy() / amplitude) ** 2
    assert fading.mean() == pytest.approx(1, rel=0.03)
    assert np.median(fading) == pytest.approx(np.log(2), rel=0.03)


@pytest.mark.parametrize("cells", [7, 19, 37, 61])
def test_wrap_around_puts_every_user_in_a_centre_cell(cells):
    drop = ct.HexNetwork(cells=cells, users_per_cell=2).drop(0)
    macros = distances(drop)[:, ::4]
    assert (macros.argmin(-1) == np.arange(2 * cells) // 2).all()
    # The distances to the three nearest macros are those of an endless lattice.
    lattice = 800 * (np.arange(-9, 10)[:, None] + np.arange(-9, 10) * np.exp(1j * np.pi / 3))
    endless = abs((drop.user_positions_m @ [1, 1j])[:, None] - lattice.ravel())
    close(np.sort(macros)[:, :3], np.sort(endless)[:, :3])


def test_users_are_uniform_and_clear_of_the_bss():
    drop = ct.HexNetwork(cells=1, users_per_cell=20000).drop(0)
    assert (distances(drop).min(0) >= [35, 10, 10, 10]).all()
    area = np.sqrt(3) / 2 * 800**2 - np.pi * (35**2 + 3 * 10**2)
    near = (distances(drop)[:, 0] < 200).mean()
    assert near == pytest.approx(np.pi * (200**2 - 35**2) / area, rel=0.04)
    assert abs(drop.user_positions_m.mean(0)).max() < 5


def test_draws_follow_the_seed_and_the_slot():
    def channel(seed, slot):
        return ct.HexNetwork(cells=1).drop(seed).problem(slot).channel

    assert torch.equal(channel(3, 4), channel(3, 4))
    assert not torch.equal(channel(3, 4), channel(3, 5))
    assert not torch.equal(channel(3, 4), channel(4, 3))


def test_a_network_without_picos_takes_a_pair_of_limits():
    problem = ct.HexNetwork(picos_per_cell=0, users_per_cell=1).drop().problem(0, (200, 50))
    close(problem.backhaul, [20] * 7)
