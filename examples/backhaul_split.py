"""
Splitting a backhaul budget by prices
=====================================

The paper's network has 3 Gbps of backhaul to give out, and begins with most of it at the macros.
``solution.prices`` says what one more bit/s/Hz is worth at each BS, so backhaul moves to where it
is dear. Each step solves a new slot, and the result is checked on others.
"""

import matplotlib.pyplot as plt
import torch

import cran_torch as ct

drop, scheme = ct.HexNetwork().drop(seed=0), ct.PricedWMMSE()
macro = torch.tensor(drop.tiers) == 0
first = limits = torch.where(macro, 340.0, 30.0).double()
for slot in range(6):
    prices = scheme(drop.problem(slot, limits)).prices.backhaul
    limits = limits * (prices / prices.mean()).clamp(0.5, 2) ** 0.7
    limits *= first.sum() / limits.sum()

before, after = (scheme(drop.problem(range(10, 13), x)).value.mean() for x in (first, limits))
print(f"{before:.1f} to {after:.1f} bit/s/Hz")

# %%
figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
stations = torch.arange(len(limits))
axes.bar(stations - 0.2, first, 0.4, label=f"at first: {before:.0f} bit/s/Hz")
axes.bar(stations + 0.2, limits, 0.4, label=f"by prices: {after:.0f} bit/s/Hz")
axes.set(xlabel="BS (every fourth is a macro)", ylabel="backhaul (Mbps)")
figure.legend(loc="outside upper center", ncols=2)
plt.show()
