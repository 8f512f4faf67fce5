"""
Sleeping BSs
============

Every user is guaranteed a rate. An AP consumes 2 W as soon as it sends, so the least power needs
few APs. Planning for radiated power alone keeps them all awake.
"""

import matplotlib.pyplot as plt
import torch

import cran_torch as ct

network = ct.CellFreeNetwork(20, 2, users=8, pilots=None, area_m=400, wrap_around=False)
drop = network.drop(seed=0)
rates = torch.tensor([0.5, 1, 2, 3, 4, 5, 6])
goal = ct.LeastPower(efficiency=0.3, active=2.0)
problem = drop.problem().replace(goal=goal, guarantees=rates[:, None].expand(-1, 8))

asleep = ct.solve(problem)
awake = ct.evaluate(problem, ct.solve(problem.replace(goal=ct.LeastPower(efficiency=0.3))))
print(asleep.feasible, (asleep.power > 0).sum(-1))

# %%
figure, (curve, area) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
curve.plot(rates, awake.value, "o-", label="all awake")
curve.plot(rates, asleep.value, "o-", label="with sleep")
curve.set(xlabel="guaranteed rate (bit/s/Hz)", ylabel="consumed power (W)", ylim=0)
curve.legend()

on, aps = (asleep.power[2] > 0).numpy(), drop.bs_positions_m[:, :2]
area.plot(*aps[on].T, "^", markersize=10, label="awake")
area.plot(*aps[~on].T, "^", color="lightgrey", label="asleep")
area.plot(*drop.user_positions_m[:, :2].T, "k.", label="users")
area.set(xlabel="x (m)", ylabel="y (m)", title="At 2 bit/s/Hz", aspect="equal")
area.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
