import numpy as np
import pytest

import cran_torch as ct
from tests.core.cases import close

NOISE_DBM = -174 + 10 * np.log10(20e6) + 7


def test_the_best_gains_are_the_books():
    network = ct.CellFreeNetwork()
    best = [network.drop(seed).gain_db.max(-1) - NOISE_DBM for seed in range(60)]
    assert np.percentile(best, [10, 50, 90]) == pytest.approx([-6.3, 2.8, 16.2], abs=0.7)


def test_the_defaults_are_the_books():
    problem = ct.CellFreeNetwork().drop().problem(0, 100)
    assert problem.channel.shape == (40, 1, 400)
    close(problem.power, 0.2)
    close(10 * problem.noise.log10() + 30, NOISE_DBM)
    close(problem.backhaul, 5)
    with pytest.raises(ValueError, match="backhaul_mbps: expected one value"):
        ct.CellFreeNetwork().drop().problem(0, (245, 70))


def test_distances_are_to_the_nearest_of_nine_images():
    drop = ct.CellFreeNetwork(area_m=(300, 800), shadowing_db=0).drop(1)
    shifts = np.array([300 * x + 800j * y for x in (-1, 0, 1) for y in (-1, 0, 1)])
    users, aps = drop.user_positions_m @ [1, 1j], drop.bs_positions_m @ [1, 1j]
    metres = abs(users[:, None, None] - aps[:, None] - shifts).min(-1)
    close(drop.gain_db, -30.5 - 36.7 * np.log10(np.sqrt(metres**2 + 100)))


def test_shadowing_is_shared_by_neighbours():
    users = [[2, 0], [2, 0], [11, 0], [984, 0], [500, 500]]
    layout = {"aps": 4000, "ap_antennas": 1, "user_positions_m": users}
    gains = [
        ct.CellFreeNetwork(**layout, area_m=1000, wrap_around=True, shadowing_db=db).drop().gain_db
        for db in (4, 0)
    ]
    shadowing = gains[0] - gains[1]
    assert shadowing.std(-1) == pytest.approx(4, rel=0.04)
    assert np.corrcoef(shadowing)[0] == pytest.approx([1, 1, 1 / 2, 1 / 4, 0], abs=0.04)


def test_each_later_user_takes_the_quietest_pilot_at_its_best_ap():
    drop = ct.CellFreeNetwork().drop(2)
    gain, pilots = 10 ** (drop.gain_db / 10), list(range(10))
    for user in range(10, 40):
        best = gain[user].argmax()
        heard = [sum(gain[i, best] for i in range(user) if pilots[i] == t) for t in range(10)]
        pilots.append(np.argmin(heard))
    assert drop.user_pilots.tolist() == pilots
    assert ct.CellFreeNetwork(users=3).drop().user_pilots.tolist() == [0, 1, 2]
