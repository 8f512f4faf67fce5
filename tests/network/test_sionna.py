"""The manual's recipe, against the real Sionna."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

import cran_torch as ct

pytestmark = pytest.mark.skipif(not find_spec("sionna"), reason="needs the extra [sionna]")

PAGE = Path(__file__).parents[2] / "docs" / "networks.md"
CHECKS = """
import torch
from sionna.phy.mimo import rzf_precoding_matrix

theirs = rzf_precoding_matrix(problem.channel[..., 0, :], 4 * 2e-13).mT / 4**0.5
saved = {"rzf": (solution.beamformers, theirs)}

gain = torch.ones((), dtype=torch.float64, requires_grad=True)
paths, delays = model(1, 1e3)


def rate(gain):
    h = channel.cir_to_ofdm_channel(frequencies, gain * paths, delays)
    return ct.RZF()(to_problem(h, 1.0, 2e-13)).weighted_sum_rate.sum()


slope = (rate(gain + 1e-6) - rate(gain - 1e-6)).detach() / 2e-6
saved["slope"] = torch.autograd.grad(rate(gain), gain)[0], slope

model = channel.RayleighBlockFading(num_rx=5, num_rx_ant=2, num_tx=3, num_tx_ant=4)
h = channel.cir_to_ofdm_channel(frequencies, *model(7, 1)) * torch.arange(1, 9)
sent = torch.randn(7, 3, 4, 1, 8, dtype=h.dtype)
ours = torch.einsum("bfknm,bmf->bknf", to_problem(h, 1, 1).channel, sent.flatten(1, 3))
saved["received"] = ours, channel.ApplyOFDMChannel()(sent, h)[..., 0, :]
saved["narrow"] = to_problem(h[..., :1], 1, 1).channel, to_problem(h, 1, 1).channel[:, 0]
torch.save(saved, "saved.pt")
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Pairs of our value and the one expected, from another process, as Sionna reseeds torch."""
    folder = tmp_path_factory.mktemp("sionna")
    (recipe,) = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    root = str(Path(ct.__file__).parents[1])
    setup = f"import sys; sys.path.insert(0, {root!r})\nimport sionna.phy as phy\n"
    setup += "phy.config.device, phy.config.seed = 'cpu', 1\n"
    subprocess.run([sys.executable, "-c", setup + recipe + CHECKS], cwd=folder, check=True)
    return torch.load(folder / "saved.pt", weights_only=True)


def test_our_rzf_is_sionnas_on_its_umi_channels(saved):
    ours, theirs = saved["rzf"]
    assert ours.shape == (2, 8, 4, 8)
    assert (ours - theirs).abs().max() < 3e-12


def test_gradients_reach_sionnas_paths(saved):
    ours, slope = saved["slope"]
    assert ours > 0
    assert ours.item() == pytest.approx(slope.item(), rel=1e-5)


def test_the_recipe_keeps_sionnas_axes_apart(saved):
    torch.testing.assert_close(*saved["received"])
    torch.testing.assert_close(*saved["narrow"])
