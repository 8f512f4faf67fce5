"""
RIS phases and AP positions by gradient
=======================================

A solution has gradients in the channel, and so in anything that the channel is made from.
"""

import matplotlib.pyplot as plt
import torch

import cran_torch as ct


def ascend(parameter, rate, step_size, steps):
    optimiser, rates = torch.optim.Adam([parameter], lr=step_size, maximize=True), []
    for _ in range(steps):
        optimiser.zero_grad()
        value = rate()
        value.backward()
        optimiser.step()
        rates.append(value.item())
    return rates


# %%
# A reconfigurable intelligent surface (RIS) of 32 elements helps 4 antennas to reach 3 users.
torch.manual_seed(0)
direct, inward, outward = (torch.randn(x, dtype=torch.cdouble) for x in [(3, 4), (32, 4), (3, 32)])
phases = torch.zeros(32, dtype=torch.float64, requires_grad=True)


def rate_with_surface():
    channel = 0.3 * direct + 0.1 * (outward * torch.exp(1j * phases)) @ inward
    return ct.WMMSE(iterations=10)(ct.Problem(channel[:, None], antennas=[4], power=10)).value


rates = ascend(phases, rate_with_surface, step_size=0.2, steps=40)

# %%
# Four APs begin in the middle of a square, and move to where they serve its users best.
users = torch.tensor([[20, 30], [35, 15], [170, 40], [185, 60], [150, 180], [30, 160.0]])
aps = (90 + 20 * torch.rand(4, 2, dtype=torch.float64)).requires_grad_()
network = ct.CellFreeNetwork(ap_positions_m=aps, user_positions_m=users, pilots=None, area_m=200)
path = []


def rate_at_sites():
    path.append(aps.detach().clone())
    return ct.RZF()(network.drop(seed=len(path)).problem(range(8))).value.mean()


ascend(aps, rate_at_sites, step_size=3, steps=50)

# %%
figure, (curve, area) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
curve.plot(rates)
curve.set(xlabel="step on the RIS phases", ylabel="sum rate (bit/s/Hz)")
area.plot(*torch.stack(path).permute(2, 0, 1), color="grey", linewidth=1)
area.plot(*path[-1].T, "^", markersize=10, label="APs at the end")
area.plot(*users.T, "k.", label="users")
area.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
area.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
