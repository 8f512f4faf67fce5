import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close

APS = [[12.0, 30, 4], [71, 22, 9], [45, 81, 6]]
# Two users are close enough to share their shadowing.
USERS = [[20.0, 41, 1], [24, 45, 2], [83, 60, 1.5]]
MODELS = {"subcarriers": 2, "speed_kmh": 30, "age_slots": 3, "angular_spread_deg": 10}


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def arrays(aps, users=None, **settings):
    network = ct.CellFreeNetwork(3, 2, 3, ap_positions_m=aps, user_positions_m=users, **settings)
    drop = network.drop(1)
    problem = drop.problem(2)
    error = [] if problem.channel_error is None else [problem.channel_error.log()]
    return 1e5 * problem.channel, 1e5 * drop.true_problem(2).channel, problem.strength_db, *error


@pytest.mark.parametrize(
    ("points", "settings"),
    [
        ((APS, USERS), {"pilots": 2}),
        ((APS, USERS), {"pilots": None, "area_m": 100, "wrap_around": True}),
        ((APS, USERS), {"pilots": 2, **MODELS}),
        # The users are drawn round the APs, and so move with them.
        (([point[:2] for point in APS],), {"pilots": 2}),
    ],
)
def test_tensors_give_the_arrays_channels_and_their_derivatives(points, settings):
    tensors = tuple(map(leaf, points))
    for ours, expected in zip(
        arrays(*tensors, **settings), arrays(*points, **settings), strict=True
    ):
        close(ours.detach(), expected)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(lambda *x: arrays(*x, **settings), tensors, fast_mode=True)


def test_gradients_are_finite_where_points_meet():
    aps, users = leaf(APS), leaf([APS[0], APS[0], [5000, 0, 1]])
    sum(x.abs().sum() for x in arrays(aps, users, pilots=2, **MODELS)).backward()
    assert torch.cat([aps.grad, users.grad]).isfinite().all()


def test_an_optimiser_moves_an_ap_to_its_user():
    ap = torch.tensor([[0.0, 0.0]], requires_grad=True)
    network = ct.CellFreeNetwork(ap_positions_m=ap, user_positions_m=[[30, 40]], pilots=None)
    first, optimiser = network.drop(), torch.optim.SGD([ap], lr=18, maximize=True)
    for _ in range(40):
        optimiser.zero_grad()
        ct.MRT()(network.drop().problem()).weighted_sum_rate.backward()
        optimiser.step()
    assert np.allclose(ap.tolist(), [[30, 40]], atol=0.1)
    assert first.bs_positions_m.tolist() == [[0, 0]]
    assert "1 AP" in repr(first)
    assert ct.plot(first, ct.MRT()(first.problem())).axes
