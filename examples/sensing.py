"""
Sensing beside communication
============================

A BS with 8 antennas serves 4 users, and must light a radar target at 20° with a gain
Σ_k ǀaᴴ w_kǀ² of at least Γ. That floor is not convex. Its root is at least Re Σ_k z_k* aᴴ w_k for
any unit vector z, with equality if z points along the present aᴴ w_k, so each step asks for that.
"""

import matplotlib.pyplot as plt
import torch

import cran_torch as ct

torch.manual_seed(0)
degrees = torch.arange(-90, 91, dtype=torch.float64)
steering = torch.exp(1j * torch.pi * degrees.deg2rad().sin()[:, None] * torch.arange(8))
users, target = torch.tensor([-55, -25, -5, 50]), 20
a = steering[target + 90]
channel = steering[users + 90].conj() + 0.3 * torch.randn(4, 8, dtype=torch.complex128)
problem = ct.Problem(channel[:, None], antennas=[8], power=1, noise=0.1)

# %%
# ``echo`` is z, as a function of the present beams. With all its power the BS reaches a gain of 8.
gains, rates, patterns = [0, 1, 2, 3, 4, 5, 6, 7, 7.5, 7.9], [], {}
for gain in gains:
    floor = ct.Convex(
        lambda real, imag, echo, root: [
            echo[:, 0] @ (real @ a.real.numpy() + imag @ a.imag.numpy())
            + echo[:, 1] @ (imag @ a.real.numpy() - real @ a.imag.numpy())
            >= root
        ],
        lambda beams: torch.view_as_real(beams @ a.conj() / (beams @ a.conj()).norm()),
        gain**0.5,
    )
    solution = ct.WMMSE(iterations=20)(problem.replace(constraints=[floor]))
    rates.append(solution.rates.sum().item())
    patterns[gain] = (solution.beamformers @ steering.mH).abs().square().sum(0)

# %%
figure, (curve, pattern) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
curve.plot([patterns[gain][target + 90] for gain in gains], rates, "o-")
curve.set(xlabel="gain towards the target", ylabel="sum rate (bit/s/Hz)", ylim=0)
for gain in (0, 3, 7):
    pattern.plot(degrees, patterns[gain], label=f"Γ = {gain}")
pattern.plot(users, 0 * users, "k^", label="users", clip_on=False)
pattern.axvline(target, color="grey", linestyle=":", label="target")
pattern.set(xlabel="angle (degrees)", ylabel="gain", xlim=(-90, 90), ylim=0)
pattern.legend(loc="upper left")
plt.show()
