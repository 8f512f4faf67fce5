"""
Max-min fairness under backhaul limits
======================================

``ct.solve`` picks the clusters, so that the slowest user gets the most. The usual baseline is RZF
with max-min power control, on clusters that are fixed beforehand.
"""

import matplotlib.pyplot as plt
import torch

import cran_torch as ct

drop = ct.HexNetwork(cells=1, users_per_cell=8, user_antennas=1).drop(seed=0)
macro_mbps = torch.tensor([30, 60, 120, 240, 480, 960])
limits = torch.stack([macro_mbps, macro_mbps / 3], -1)  # A batch: macro and pico, for each sample.
problem = drop.problem(slot=0, backhaul_mbps=limits).replace(goal=ct.MaxMin())

schemes = {
    "ct.solve": ct.solve,
    "RZF, strongest BS": ct.RZF(ct.Strongest(1)),
    "RZF, strongest 2": ct.RZF(ct.Strongest(2)),
    "RZF, all BSs": ct.RZF(),
}

# %%
figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
for label, scheme in schemes.items():
    axes.semilogx(macro_mbps, scheme(problem).value * drop.bandwidth_mhz, "o-", label=label)
axes.set(xlabel="a macro's backhaul (Mbps); a pico has a third", ylabel="slowest user (Mbps)")
axes.set_xticks(macro_mbps, macro_mbps.tolist())
axes.minorticks_off()
axes.legend()
plt.show()
