import signal
import subprocess
import sys
from fractions import Fraction

import lightning
import pytest
import torch

import cran_torch as ct
from cran_torch.learning import Learner, load_scheme
from tests.learning.helpers import NETWORK, NetBeta, biased, drops, learner, trained, values

PROBLEM = NETWORK.drop(0).problem(0, (245, 70))
OWN = {"class_path": "tests.learning.helpers.NetBeta", "init_args": {"width": 3, "iterations": 3}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return trained(folder, max_steps=2)[0], folder / "last.ckpt"


def rewritten(path, target, **changes):
    torch.save(torch.load(path, weights_only=True) | changes, target)
    return target


def test_the_scheme_comes_back_frozen_hard_and_exact(run):
    module, path = run
    scheme = load_scheme(path)
    assert type(scheme) is ct.StaticWMMSE
    assert not any(part.training for part in scheme.modules())
    assert torch.equal(values(scheme), values(module.scheme))
    with torch.no_grad():  # Both then take the compiled loop.
        assert torch.equal(scheme(PROBLEM).rates, module.scheme(PROBLEM).rates)
    assert not scheme(PROBLEM).rates.requires_grad
    assert torch.equal(values(Learner.load_from_checkpoint(path).scheme), values(scheme))


def test_loading_needs_no_lightning(run):
    code = (
        "import sys; from cran_torch.learning import load_scheme; load_scheme(sys.argv[1]); "
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, run[1]]).returncode == 0


@pytest.mark.parametrize("stop", [3, 4], ids=["after an epoch", "within one"])
@pytest.mark.parametrize(
    "make",
    [lambda: learner(objective="log_utility"), lambda: learner(OWN)],
    ids=["running means", "dropout"],
)
def test_resuming_gives_the_same_result(make, stop, tmp_path):
    whole, summary = trained(tmp_path / "whole", make(), max_steps=7, limit_val_batches=1)
    part, _ = trained(tmp_path / "part", make(), max_steps=stop, limit_val_batches=1)
    last = tmp_path / "part" / "last.ckpt"
    rest, again = trained(tmp_path / "part", make(), max_steps=7, limit_val_batches=1, resume=last)
    assert not torch.equal(values(part.scheme), values(whole.scheme))
    assert torch.equal(values(rest.scheme), values(whole.scheme))
    assert again | {"cpu_seconds": 0} == summary | {"cpu_seconds": 0}


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_a_crash_resumes_from_the_last_epoch(fault, tmp_path):
    class Crash(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 5:
                raise fault

    whole, _ = trained(tmp_path / "whole", max_epochs=3)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(fault):
        trained(tmp_path / "part", max_epochs=3, callbacks=Crash())
    assert signal.getsignal(signal.SIGINT) == handler
    rest, _ = trained(tmp_path / "part", max_epochs=3, resume=tmp_path / "part" / "last.ckpt")
    assert torch.equal(values(rest.scheme), values(whole.scheme))


def test_best_is_the_epoch_that_validated_best(tmp_path):
    class Scores(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.scheme.backhaul_scale_db.data.fill_([-90, 0, -80][trainer.current_epoch])

        def on_validation_end(self, trainer, module):
            scores[trainer.callback_metrics["validation/objective"].item()] = values(module.scheme)

    scores = {}
    module, data = learner(ct.UnrolledWMMSE(iterations=3)), drops(steps_per_epoch=1)
    trained(tmp_path, module, data, max_epochs=3, limit_val_batches=1, callbacks=Scores())
    best, last = (values(load_scheme(tmp_path / f"{name}.ckpt")) for name in ("best", "last"))
    assert torch.equal(best, scores[max(scores)])
    assert not torch.equal(best, last)


@pytest.mark.parametrize(
    ("module", "data", "name"),
    [
        (learner(biased(iterations=4)), drops(), "iterations"),
        (learner(biased(), "gap_db"), drops(), "learn"),
        (learner(objective="log_utility"), drops(), "objective"),
        (learner(), drops(seed=1), "seed"),
        (learner(), drops(NETWORK.drop(0)), "network or channels"),
    ],
)
def test_resuming_with_other_settings_is_refused(run, module, data, name, tmp_path):
    with pytest.raises(ValueError, match=f"^{name}: the checkpoint was trained with"):
        trained(tmp_path / "new", module, data, resume=run[1])
    assert not (tmp_path / "new").exists()


def test_another_trainings_folder_is_refused(run):
    before = run[1].read_bytes()
    with pytest.raises(ValueError, match="already holds results"):
        trained(run[1].parent, max_steps=1)
    assert run[1].read_bytes() == before


def test_a_users_class_is_built_from_its_spec(tmp_path):
    module, summary = trained(tmp_path, learner(OWN), max_steps=1)
    loaded = load_scheme(tmp_path / "last.ckpt")
    assert torch.equal(loaded(PROBLEM).rates, module.scheme(PROBLEM).rates)
    assert summary["scheme"] is None


def test_a_scheme_that_no_spec_gives_must_be_passed_in(tmp_path):
    changed = NetBeta(iterations=3)
    changed.net[2].p = 0.5
    with pytest.warns(UserWarning, match="differs from what its constructor builds"):
        module = learner(changed)
    trained(tmp_path, module, max_steps=1)
    with pytest.raises(ValueError, match=r"load_scheme\(path, MyScheme\(\)\)"):
        load_scheme(tmp_path / "last.ckpt")
    loaded = load_scheme(tmp_path / "last.ckpt", NetBeta(iterations=3))
    assert torch.equal(values(loaded), values(module.scheme))
    with pytest.raises(ValueError, match=r"net\.0\.weight"):
        load_scheme(tmp_path / "last.ckpt", ct.DynamicWMMSE())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "upgrade cran-torch"),
        ({"extra": Fraction(1, 3)}, "Python objects, which are never loaded"),
        ({"hyper_parameters": {}}, "no scheme"),
        ({"state_dict": {}}, "Missing key"),
    ],
)
def test_a_changed_checkpoint_is_refused(run, changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load_scheme(rewritten(run[1], tmp_path / "x.ckpt", **changes))


def test_other_files_are_refused(run, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes(run[1].read_bytes()[:2000])
    (tmp_path / "empty.ckpt").touch()
    (tmp_path / "learned.yaml").write_text("scheme: WMMSE\n")
    torch.save(biased().state_dict(), tmp_path / "state.pt")
    state = torch.load(run[1], weights_only=True)["state_dict"]
    state["scheme.tau_db"] *= torch.nan
    rewritten(run[1], tmp_path / "nan.ckpt", state_dict=state)
    for name, message in {
        "cut.ckpt": "damaged",
        "empty.ckpt": "damaged",
        "learned.yaml": "goes to --config",
        "state.pt": "another PyTorch file",
        "nan.ckpt": "tau_db: expected finite",
        ".": "is a folder",
    }.items():
        with pytest.raises(ValueError, match=message):
            load_scheme(tmp_path / name)
