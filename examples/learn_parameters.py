"""
Learning τ, ζ and η
===================

The paper picks these by search. Here Lightning backpropagates through Algorithm 2's iterations,
from a poor guess. ``tensorboard --logdir runs`` shows the curves drawn below, and much more.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cran_torch as ct
from cran_torch.learning import Drops, Learner, load_scheme, train

network = ct.HexNetwork(cells=1, users_per_cell=12)
drops = Drops(network, backhaul_mbps=(245, 70), steps_per_epoch=8, test_drops=2)
scheme = ct.StaticWMMSE(ct.Biased(bias_db=(0, 0), gap_db=20), tau_db=-40, iterations=6)
learner = Learner(scheme, learn=["tau_db", "bias_db", "gap_db"], learning_rate=0.8, half_life=12)

Path("runs").mkdir(exist_ok=True)
folder = Path(mkdtemp(prefix="learned-", dir="runs"))
train(learner, drops, folder, max_epochs=5, enable_progress_bar=False)
print(load_scheme(folder / "last.ckpt").clustering.gap_db)

# %%
# Read the logs back, as TensorBoard does.
logs = EventAccumulator(str(folder / "tensorboard")).Reload()


def curve(tag):
    return zip(*((event.step, event.value) for event in logs.Scalars(tag)), strict=True)


figure, (rate, values) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
rate.plot(*curve("validation/sum_rate_mbps"), "o-")
rate.set(xlabel="step", ylabel="delivered on other drops (Mbps)")
for tag in logs.Tags()["scalars"]:
    if tag.startswith("learned/"):
        values.plot(*curve(tag), label=tag.removeprefix("learned/"))
values.set(xlabel="step", ylabel="dB")
values.legend()
plt.show()
