"""What only a GPU can show. `python -m benchmarks.gpu --part 1` runs these."""

import pytest
import torch
from torch import nn

from tests.devices import needs_gpu
from tests.optim.problem import METHODS, OPTIMIZERS, batch, network
from tests.trainer import zoo
from tests.trainer.running import make_trainer, movement, relative_gap, weights

pytestmark = [pytest.mark.slow, needs_gpu]
DEFAULTS = [("sgdhess", "exact"), ("soaphess", "lookahead")]


def moved(name, dtype=torch.float64, count=12, **options):
    return movement(make_trainer(zoo.build(name, dtype=dtype), zoo.examples(name, count, dtype), **options))


@pytest.mark.parametrize(("optim", "hvp"), DEFAULTS)
@pytest.mark.parametrize("name", zoo.MODELS)
def test_a_gpu_takes_the_steps_of_the_cpu(name, optim, hvp):
    on_cpu, on_gpu = (moved(name, optim=optim, hvp=hvp, use_cpu=cpu) for cpu in (True, False))
    assert relative_gap(on_gpu, on_cpu) < 1e-4


@pytest.mark.parametrize(("optim", "hvp"), DEFAULTS)
def test_a_gpu_chooses_the_learning_rate_of_the_cpu(optim, hvp):
    options = {"optim": optim, "hvp": hvp, "learning_rate": "auto", "max_grad_norm": 1, "count": 48}
    assert relative_gap(moved("bert", use_cpu=False, **options), moved("bert", **options)) < 1e-4


@pytest.mark.parametrize("name", ["llama", "lstm", "resnet"])
@pytest.mark.parametrize("hvp", METHODS)
def test_fused_attention_and_cudnn_keep_the_correction(name, hvp):
    """They have no float64 kernels, so the tests in that type pass them by."""
    expected, uncorrected = (moved(name, hvp=hvp, correction=weight) for weight in (0.5, 0))
    found = moved(name, torch.float32, hvp=hvp, correction=0.5, use_cpu=False)
    assert relative_gap(found, expected) < 0.1 * relative_gap(uncorrected, expected)


@pytest.mark.parametrize(("optim", "hvp"), DEFAULTS)
def test_checkpointing_changes_no_step_although_backward_runs_in_the_gpus_thread(optim, hvp):
    def trained(**options):
        model, data = zoo.build("llama", dropout=0.2), zoo.examples("llama", 12)
        return movement(make_trainer(model, data, optim=optim, hvp=hvp, use_cpu=False, **options))

    assert relative_gap(trained(gradient_checkpointing=True), trained()) < 1e-6


@pytest.mark.parametrize("switch", ["tf32=True", "the older switch"])
def test_tf32_does_not_reach_the_exact_product(switch):
    expected = moved("vit", torch.float32, use_cpu=False)
    try:
        if switch == "the older switch":
            torch.set_float32_matmul_precision("high")
        found = moved("vit", torch.float32, use_cpu=False, tf32=switch == "tf32=True" or None)
    finally:
        torch.set_float32_matmul_precision("highest")
        for setting in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            setting.fp32_precision = "none"
    assert relative_gap(found, expected) < 1e-5


@pytest.mark.parametrize(("optim", "hvp"), [("sgdhess", "extrapolate"), ("soaphess", "lookahead")])
def test_inductor_takes_the_steps_of_eager_mode(optim, hvp):
    options = {"optim": optim, "hvp": hvp, "use_cpu": False}
    compiled = moved("llama", torch.float32, torch_compile=True, **options)
    assert relative_gap(compiled, moved("llama", torch.float32, **options)) < 1e-2


@pytest.mark.parametrize(("optim", "hvp"), [*DEFAULTS, ("sgdhess", "extrapolate")])
def test_a_model_that_is_partly_on_the_cpu_takes_the_same_steps(optim, hvp):
    def trained(first, second):
        model = network(first)
        model[2].to(second)
        optimizer = OPTIMIZERS[optim](model.parameters(), hvp=hvp)
        for step in range(4):
            inputs, labels = batch(step, first)

            def loss(inputs=inputs, labels=labels):
                return nn.functional.cross_entropy(model[2](model[:2](inputs).to(second)).to(first), labels)

            optimizer.zero_grad()
            optimizer.backward(loss)
            optimizer.step()
        return weights(model)

    assert relative_gap(trained("cuda", "cpu"), trained("cpu", "cpu")) < 1e-9


def test_fused_adamw_takes_channels_last_weights_in_bf16():
    def trained(memory_format):
        model = zoo.build("resnet", dtype=torch.bfloat16).to(memory_format=memory_format)
        data = zoo.examples("resnet", 4, torch.bfloat16)
        return movement(make_trainer(model, data, optim="adamw_torch_fused", use_cpu=False))

    assert relative_gap(trained(torch.channels_last), trained(torch.contiguous_format)) < 0.2
