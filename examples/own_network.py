"""
Your own neural network beside ours
===================================

Any module from a problem to a solution is a scheme. This one sets each user's power on RZF's
directions. ``ct.evaluate`` scores its beams as ours are scored, with gradients.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import cran_torch as ct


def draw(samples):
    """Six users at unlike distances, and one BS with 4 antennas."""
    fading = torch.randn(samples, 6, 1, 4, dtype=torch.complex128)
    return ct.Problem(fading * 10 ** -torch.rand(samples, 6, 1, 1), antennas=[4], power=100)


class Mine(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1)).double()

    def forward(self, problem):
        channel = problem.channel[..., 0, :]
        gain = channel.norm(dim=-1, keepdim=True).log()
        rank = (gain < gain.mT).double().mean(-1, keepdim=True)
        shares = self.net(torch.cat([gain, rank], -1)).softmax(-2)
        # Null each user in proportion to the power that it gets.
        matrix = channel.mH @ (100 * shares * channel) + torch.eye(4)
        directions = nn.functional.normalize(torch.linalg.solve(matrix, channel.mH).mT, dim=-1)
        return ct.evaluate(problem, directions * (100 * shares).sqrt())


torch.manual_seed(0)
mine, test, rates = Mine(), draw(100), []
optimiser = torch.optim.Adam(mine.parameters(), lr=0.02, maximize=True)
for _ in range(150):
    optimiser.zero_grad()
    mine(draw(64)).value.mean().backward()
    optimiser.step()
    rates.append(mine(test).value.mean().item())

# %%
figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
axes.plot(rates, color="black", label="Mine")
for index, scheme in enumerate([ct.Auto(), ct.WMMSE(), ct.GreedyZF(), ct.RZF()]):
    rate = scheme(test).value.mean()
    axes.axhline(rate, color=f"C{index}", linestyle="--", label=type(scheme).__name__)
axes.axhline(ct.upper_bound(test).mean(), color="grey", label="upper bound")
axes.set(xlabel="training step", ylabel="sum rate on new channels (bit/s/Hz)")
figure.legend(loc="outside right upper")
plt.show()
