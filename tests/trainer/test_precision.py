"""bf16 and fp16, on the CPU and, where there is one, on a GPU."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from hf_sgdhess import CifarResNetConfig, CifarResNetForImageClassification, DivergenceError, SGDHess, UsageError
from hf_sgdhess.curvature.checks.precision import rounding_error
from hf_sgdhess.curvature.second_order_mode import twice_differentiable
from hf_sgdhess.trainer.first_batch import MAX_USEFUL_ERROR
from tests.devices import needs_gpu
from tests.trainer import zoo
from tests.trainer.running import VARIANTS, make_trainer, movement, relative_gap, with_cpu_scaler

pytestmark = pytest.mark.slow

DEVICES = ["cpu", pytest.param("cuda", marks=needs_gpu)]


def run(name="marian", device="cpu", scale=None, **options):
    model, data = zoo.build(name, dtype=torch.float32), zoo.examples(name, 32, torch.float32)
    trainer = make_trainer(model, data, gradient_accumulation_steps=2, use_cpu=device == "cpu", **options)
    if scale is not None:
        with_cpu_scaler(trainer, scale) if device == "cpu" else trainer.accelerator.scaler.load_state_dict(
            {**trainer.accelerator.scaler.state_dict(), "scale": scale}
        )
    dtypes = []  # the last is of training: the check of the product's precision comes before it
    linear = next(module for module in model.modules() if isinstance(module, nn.Linear))
    linear.register_forward_hook(lambda module, inputs, output: dtypes.append(output.dtype))
    moved = movement(trainer)
    assert trainer.state.log_history[-1]["skipped_steps"] == 0
    return moved, dtypes.pop()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("optim", "hvp"), VARIANTS)
def test_mixed_precision_stays_near_fp32_and_keeps_the_correction(optim, hvp, device):
    options = {"optim": optim, "hvp": hvp, "device": device, "correction": 0.5}
    (full, _), (uncorrected, _) = run(**options), run(**{**options, "correction": 0})
    for precision, dtype in (
        ({"bf16": True}, torch.bfloat16),
        ({"fp16": True, "scale": 2.0**4}, torch.float16),
        ({"fp16": True, "scale": 2.0**12}, torch.float16),
    ):
        moved, seen = run(**options, **precision)
        assert seen == dtype
        assert relative_gap(moved, full) < (0.3 if dtype == torch.bfloat16 else 0.05) * relative_gap(uncorrected, full)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("hvp", ["exact", "extrapolate"])
@pytest.mark.parametrize("scale", [2.0**4, 2.0**12])
def test_the_correction_survives_fp16_when_the_step_is_a_ten_thousandth_of_the_weights(scale, hvp, device):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 10)).to(device)
    inputs, labels = torch.randn(64, 128, device=device), torch.randint(10, (64,), device=device)
    params = list(model.parameters())

    def joined(tensors):
        return torch.cat([tensor.detach().flatten() for tensor in tensors])

    def loss(half=True):
        with torch.autocast(device, torch.float16, enabled=half):
            return F.cross_entropy(model(inputs), labels)

    start = joined(params)
    rate = 1e-4 * start.norm() / joined(torch.autograd.grad(loss(False), params)).norm()
    optimizer, scaler = SGDHess(params, float(rate), hvp=hvp), torch.amp.GradScaler(device, init_scale=scale)
    optimizer.backward(loss, scaler=scaler)
    scaler.step(optimizer)
    scaler.update()
    step = -rate * joined(param.grad for param in params)
    assert float(step.norm() / start.norm()) == pytest.approx(1e-4, rel=0.01)

    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(loss(False), params, create_graph=True)])
    expected = 0.9 * joined(torch.autograd.grad(gradient @ step, params))
    gradients = []
    for correction in (None, 1e-12):  # the same kernels, with and without a correction worth the name
        optimizer.param_groups[0]["correction"] = correction
        optimizer.zero_grad()
        optimizer.backward(loss, scaler=scaler)
        gradients.append(joined(param.grad for param in params) / scale)
    found = gradients[0] - gradients[1]
    if hvp == "exact":
        assert relative_gap(found, expected) < 0.01
    else:  # the shifted weights are rounded to fp16, which adds noise but should not shrink the correction
        assert float(found @ expected / (expected @ expected)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("optim", "hvp"), VARIANTS)
def test_bf16_weights_have_fp32_state_and_resume_exactly(optim, hvp, tmp_path):
    def trainer(**options):
        model = zoo.build("llama", dtype=torch.bfloat16)
        return make_trainer(model, zoo.examples("llama", 16), optim=optim, hvp=hvp, output_dir=tmp_path, **options)

    whole, resumed = movement(trainer(save_strategy="steps", save_steps=2)), trainer()
    assert torch.equal(movement(resumed, resume_from_checkpoint=tmp_path / "checkpoint-2"), whole)
    state = [value for entry in resumed.optimizer.state.values() for value in entry.values() if torch.is_tensor(value)]
    assert {value.dtype for value in state} == {torch.float32}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("optim", "hvp"), VARIANTS)
def test_fp16_from_the_scale_of_real_runs_skips_its_overflows_and_then_takes_the_right_steps(optim, hvp, device):
    def trainer(steps, **options):
        model, data = zoo.build("bert", dtype=torch.float32), zoo.examples("bert", 4, torch.float32)
        model.classifier.weight.data *= 10  # gradients that overflow at 2¹⁶
        options |= {"optim": optim, "hvp": hvp, "use_cpu": device == "cpu", "learning_rate": 1e-4}
        return make_trainer(model, data, max_steps=steps, **options)

    half = trainer(8, fp16=True)
    moved = movement(with_cpu_scaler(half, 2.0**16) if device == "cpu" else half)
    skipped = half.state.log_history[-1]["skipped_steps"]
    assert 0 < skipped < 6 and half.accelerator.scaler.get_scale() == 2.0 ** (16 - skipped)
    assert relative_gap(moved, movement(trainer(8 - skipped))) < 0.03


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_torch_fused"])
def test_nan_steps_under_fp16_are_counted_and_end_the_run(optim):
    data = zoo.examples("vit", 4, torch.float32)
    data[0]["pixel_values"][0, 0, 0] = torch.nan
    trainer = make_trainer(zoo.build("vit", dtype=torch.float32), data, optim=optim, fp16=True, max_steps=40)
    with pytest.raises(DivergenceError, match="14 updates in a row"):
        with_cpu_scaler(trainer, 2.0**4).train()


@pytest.mark.parametrize("optim", ["soaphess", "adamw_torch_fused"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_fp16_on_trained_16_bit_weights_is_refused_and_on_frozen_ones_trains(dtype, optim):
    def trainer(model):
        return with_cpu_scaler(make_trainer(model, zoo.examples("lora", 4), optim=optim, fp16=True), 16.0)

    with pytest.raises(UsageError, match="fp16=True.*dtype=torch.float32"):
        trainer(model := zoo.build("lora", dtype=dtype)).train()
    for param in model.parameters():
        param.data = param.data.float() if param.requires_grad else param.data
    assert movement(trainer(model)).any()


def test_relus_that_rounding_flips_do_not_count_as_noise():
    torch.manual_seed(0)
    model = CifarResNetForImageClassification(CifarResNetConfig(depth=32, width=8, num_labels=10)).train()
    batch = {"pixel_values": torch.randn(4, 3, 16, 16), "labels": torch.arange(4)}

    def loss():
        with torch.autocast("cpu", torch.bfloat16):
            return model(**batch).loss

    with twice_differentiable():
        assert 0 < rounding_error(model, loss, scales_loss=False) < MAX_USEFUL_ERROR
