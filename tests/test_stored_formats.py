"""What a release wrote must open in every later one. Never edit these literals: add those of the next format."""

import json

import pytest
import torch

import hf_sgdhess as hs
from hf_sgdhess.compare.folder import comparison_folder
from hf_sgdhess.compare.report import markdown_table
from hf_sgdhess.compare.runner import Runner, Trial
from hf_sgdhess.tasks.adapters import Adapter
from hf_sgdhess.tasks.models import PretrainedArguments, read_notes
from hf_sgdhess.tasks.output import output_folder
from hf_sgdhess.trainer.run_state import read_run_state

_GROUP = {"format_version": 1, "params": [0], "lr": 0.5, "weight_decay": 0}
_HEAVY_BALL = {"momentum_buffer": torch.tensor([2.0]), "step": 1, "last_lr": 0.5}
_ADAM = {
    "exp_avg": torch.tensor([1.0]),
    "exp_avg_sq": torch.tensor([2.0]),
    "last_step": torch.tensor([-0.5]),
    "step": 1,
    "moved": True,
}
_ADAPTIVE = {"last_scale": 0.5, "older_squares": 0.0, "newest_square": torch.tensor(4.0), "last_lr": 0.5}
# The loss is x², at x = 3: g = 6 and H = 2. The last entry is x after one more step, worked out by hand.
STATES = [
    (
        hs.SGDHess,
        _HEAVY_BALL,
        {
            "momentum": 0.5,
            "dampening": 0,
            "correction": None,
            "max_momentum_norm": None,
            "progress": {"last_scale": 1.0},
        },
        0.0,
    ),
    (
        hs.NormalizedSGDHess,
        _HEAVY_BALL,
        {"momentum": 0.5, "correction": 1.0, "progress": {"last_scale": torch.tensor(0.5)}},
        2.5,
    ),
    (
        hs.AdaptiveSGDHess,
        _HEAVY_BALL,
        {
            "momentum": 0.5,
            "correction": 1.0,
            "offset": 8.0,
            "alpha_scale": None,
            "max_momentum_norm": None,
            "progress": _ADAPTIVE,
        },
        2.125,
    ),
    (
        hs.AdamHess,
        _ADAM,
        {"betas": (0.5, 0.5), "eps": 0, "correction": None, "progress": {}},
        3 - 0.5 * (3.25 / 0.75) / (16.125 / 0.75) ** 0.5,
    ),
]


@pytest.mark.parametrize(("kind", "state", "group", "expected"), STATES)
def test_optimizer_state(kind, state, group, expected):
    x = torch.tensor([3.0], requires_grad=True)
    optimizer, group = kind([x], 1.0), {**_GROUP, **group, "algorithm": kind.algorithm}
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [group]})
    optimizer.backward(lambda: x.square().sum())
    optimizer.step()
    assert x.item() == pytest.approx(expected)
    with pytest.raises(hs.UsageError, match="Upgrade"):
        optimizer.load_state_dict({"state": {}, "param_groups": [{**group, "format_version": 99}]})


def test_soaphess_state_holds_its_moments_in_the_rotated_basis():
    x = torch.full((2, 2), 3.0, requires_grad=True)
    state = {
        "exp_avg": torch.tensor([[1.0, 1.0], [3.0, 3.0]]),
        "exp_avg_sq": torch.full((2, 2), 2.0),
        "last_step": torch.full((2, 2), -0.5),
        "left_basis": torch.tensor([[0.0, 1.0], [1.0, 0.0]]),
        "right_basis": torch.eye(2),
        "left_covariance": torch.eye(2),
        "right_covariance": torch.eye(2),
        "step": 1,
        "moved": True,
    }
    group = {"betas": (0.5, 0.5), "eps": 0, "correction": 0.5, "refresh_interval": 10, "max_side": 1024, "progress": {}}
    optimizer = hs.SOAPHess([x], 1.0, hvp="extrapolate")
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [{**_GROUP, **group, "algorithm": "soaphess"}]})
    optimizer.backward(lambda: x.square().sum())
    optimizer.step()
    expected = [3 - 0.5 * (mean / 0.75) / (16.125 / 0.75) ** 0.5 for mean in (4.25, 4.25, 3.25, 3.25)]
    assert x.flatten().tolist() == pytest.approx(expected)


@pytest.mark.parametrize("version", [{"format_version": 2, "lookahead": True}, {"format_version": 3}])
def test_soaphess_state_has_a_block_for_the_leading_directions_and_no_last_step(version):
    x = torch.full((2, 1), 3.0, requires_grad=True)
    state = {
        "exp_avg": torch.tensor([[0.0], [2.0]]),
        "exp_avg_sq": torch.full((2, 1), 18.0),
        "left_exp_avg": torch.tensor([[4.0]]),
        "left_exp_avg_sq": torch.tensor([[60.0]]),
        "left_leading_basis": torch.tensor([[1.0], [0.0]]),
        "left_leading_product": torch.tensor([[1.0], [0.0]]),
        "step": 1,
        "moved": False,
    }
    options = {"betas": (0.5, 0.5), "eps": 0, "correction": 0.5, "refresh_interval": 10, "max_side": 0, "rank": 1}
    group = {**_GROUP, **options, "progress": {}, "algorithm": "soaphess"}
    optimizer = hs.SOAPHess([x], 1.0)
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [group | version]})
    x.square().sum().backward()
    optimizer.step()
    expected = [3 - 0.5 * (0.5 * mean / 0.75 + 0.5 * 6) / root for mean, root in ((5, 8), (4, 6))]
    assert x.flatten().tolist() == pytest.approx(expected)
    assert optimizer.state_dict()["param_groups"] == [group | {"format_version": 4, "lookahead": True}]


def test_soaphess_state_of_format_4_has_second_moments_for_the_rows_and_the_columns():
    x = torch.full((2, 2), 3.0, requires_grad=True)
    state = {
        "exp_avg": torch.tensor([[0.0, 0.0], [0.0, 2.0]]),
        "row_squares": torch.tensor([[6.0], [6.0]]),
        "column_squares": torch.tensor([[2.25, 0.0]]),
        "left_exp_avg": torch.tensor([[0.0, 4.0]]),
        "left_exp_avg_sq": torch.tensor([[60.0, 60.0]]),
        "right_exp_avg": torch.tensor([[0.0], [10.0]]),
        "right_exp_avg_sq": torch.tensor([[18.0], [18.0]]),
        "left_right_exp_avg": torch.tensor([[-6.0]]),
        "left_right_exp_avg_sq": torch.tensor([[18.0]]),
        "step": 1,
        "moved": False,
    }
    for side in ("left", "right"):
        state |= {f"{side}_leading_{name}": torch.tensor([[1.0], [0.0]]) for name in ("basis", "product")}
    options = {"betas": (0.5, 0.5), "eps": 0, "correction": 0.5, "refresh_interval": 10, "max_side": 0, "rank": 1}
    group = {**_GROUP, **options, "progress": {}, "algorithm": "soaphess", "format_version": 4}
    optimizer = hs.SOAPHess([x], 1.0)
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [group]})
    x.square().sum().backward()
    optimizer.step()
    # The last entry's row has the root 4, and its column the profile 0.5625 / 0.84375.
    pairs = ((0, 6), (5, 8), (8, 6), (4, 4 * (2 / 3) ** 0.5))
    expected = [3 - 0.5 * (0.5 * mean / 0.75 + 0.5 * 6) / root for mean, root in pairs]
    assert x.flatten().tolist() == pytest.approx(expected)


_SETTINGS = {"settings": [{"lr": 0.1}], "earlier_settings": [{"until_step": 2, "settings": {"learning_rate": 1.0}}]}


@pytest.mark.parametrize("version", [{"format_version": 1}, {"format_version": 2, **_SETTINGS}])
def test_checkpoint_record(version, tmp_path):
    record = {**version, "optim": "adamhess", "skipped_steps": 3}
    (tmp_path / "sgdhess_state.json").write_text(json.dumps(record))
    assert read_run_state(tmp_path) == record
    (tmp_path / "sgdhess_state.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(hs.UsageError, match="Upgrade"):
        read_run_state(tmp_path)


def test_an_adapters_changes_to_the_configuration(tmp_path):
    changes = {"id2label": {"0": "a", "1": "b", "2": "c"}, "hf_sgdhess": {"format_version": 1, "pixel_bits": 12}}
    adapter = Adapter(PretrainedArguments(str(tmp_path)), None, {})
    (path := tmp_path / "hf_sgdhess_config.json").write_text(json.dumps({"format_version": 1, "changes": changes}))
    config = adapter.model_config(hs.CifarResNetConfig(depth=8))
    assert (config.depth, config.id2label[2], read_notes(config)) == (8, "c", {"pixel_bits": 12})
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(hs.UsageError, match="Upgrade"):
        adapter.model_config(config)


def test_cifar_resnet_and_scoring_notes():
    notes = {"format_version": 1, "per_device_eval_batch_size": 256}
    config = hs.CifarResNetConfig.from_dict(
        {"depth": 8, "width": 4, "num_channels": 3, "format_version": 1, "hf_sgdhess": notes}
    )
    assert read_notes(config) == {"per_device_eval_batch_size": 256}
    layers = {name.rpartition(".")[0] for name in hs.CifarResNetForImageClassification(config).state_dict()}
    blocks = {f"blocks.{index}.{part}" for index in range(3) for part in ("conv1", "norm1", "conv2", "norm2")}
    shortcuts = {f"blocks.{index}.shortcut.{part}" for index in (1, 2) for part in (0, 1)}
    assert layers == {"conv", "norm", "classifier", *blocks, *shortcuts}


def test_a_finished_run_of_a_comparison(tmp_path):
    values = {"optim": "sgd", "learning_rate": 0.1, "seed": 0}
    result = {
        "steps": 2,
        "seconds": 1.0,
        "peak_memory_mib": 500,
        "diverged": False,
        "eval_loss": 1.5,
        "eval_accuracy": 0.25,
        "curve": [{"step": 0, "seconds": 0.0, "eval_loss": 2.0}, {"step": 2, "seconds": 1.0, "eval_loss": 1.5}],
    }
    (tmp_path / "runs").mkdir()
    path, trials = tmp_path / "runs/2b32f34835c6005f.json", [Trial("sgd", "final", values)]
    path.write_text(json.dumps({"format_version": 1, "settings": values, "result": result}))
    settings = {"task": "image", "config": None, "flags": {}, "fingerprints": {}, "data": {}}
    (tmp_path / "settings.json").write_text(json.dumps({"format_version": 1, "settings": settings}))
    with comparison_folder(tmp_path, settings) as folder:
        table = markdown_table(Runner(None, folder).run("", trials), "accuracy")
        assert "| `sgd` | 0.1 | 2 | 1 | 1.500 | 0.250 | 1 | 500 |" in table
        path.write_text(json.dumps({"format_version": 99}))
        with pytest.raises(hs.UsageError, match="Upgrade"):
            Runner(None, folder).run("", trials)


def test_a_folders_record_of_format_2(tmp_path):
    (tmp_path / "README.md").write_text("abc")
    (tmp_path / "checkpoint-2").mkdir()
    record = {"format_version": 2, "files": {"README.md": "ba7816bf8f01cfea", "checkpoint-2": None}}
    (path := tmp_path / "run_settings.json").write_text(json.dumps(record))
    with output_folder(tmp_path) as folder:
        folder.remove(["*"])
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["run_settings.json"]
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(hs.UsageError, match="Upgrade"), output_folder(tmp_path):
        pass
