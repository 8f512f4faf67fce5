"""
The paper's Fig. 3
==================

Algorithm 1 offers a user its 8 strongest BSs. The reweighting drives most of those links to
nothing within 20 iterations, and what is left is the user's cluster.
"""

import matplotlib.pyplot as plt

import cran_torch as ct

drop = ct.HexNetwork().drop(seed=0)
problem = drop.problem(slot=0, backhaul_mbps=(245, 70))
solution = ct.DynamicWMMSE(history=True)(problem)
print(solution)

# %%
# Follow the user with the largest cluster. Powers are in watts, and the paper draws dBm/Hz.
user = solution.clusters.sum(-1).argmax()
link_power = solution.history.link_power[:, user]
dbm_per_hz = 10 * (1e3 * link_power / (1e6 * drop.bandwidth_mhz)).log10()

figure, (links, pool) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for station in link_power[0].nonzero()[:, 0]:
    links.plot(dbm_per_hz[:, station], label=f"BS {station}")
links.axhline(-100, color="grey", linestyle=":")
links.set(xlabel="iteration", ylabel=f"power for user {user} (dBm/Hz)", ylim=(-120, -20))
links.legend(ncols=2, loc="lower right")
pool.semilogy(solution.history.links, label="links")
pool.semilogy(solution.history.users, label="users")
pool.set(xlabel="iteration", ylabel="left in the network")
pool.legend()
plt.show()
