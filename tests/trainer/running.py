"""Short Trainer runs, and a hand-written loop to compare them with."""

import os
import tempfile

import torch
import torch.nn.functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import PrinterCallback, TrainerCallback, TrainingArguments, default_data_collator

from hf_sgdhess import SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments
from tests.optim.problem import SMALL_BASES
from tests.optim.reference_soaphess import Twin

LEARNING_RATES = {
    "sgdhess": 0.05,
    "sgdhess_normalized": 0.05,
    "sgdhess_adaptive": 0.05,
    "adamhess": 0.002,
    "soaphess": 0.002,
}
VARIANTS = [(optim, hvp) for optim in LEARNING_RATES for hvp in ("exact", "extrapolate")] + [("soaphess", "lookahead")]
_SCRATCH = tempfile.TemporaryDirectory()
RANKS_ON_GPUS = "RANK" in os.environ and torch.cuda.device_count() > 1
QUIET = {
    "output_dir": _SCRATCH.name,
    "use_cpu": not RANKS_ON_GPUS,
    "disable_tqdm": True,
    "save_strategy": "no",
    "logging_strategy": "no",
    "lr_scheduler_type": "constant",
    "train_sampling_strategy": "sequential",
    "num_train_epochs": 1,
    "max_grad_norm": 0,
}


def make_trainer(model, data, batch=4, trainer_class=SGDHessTrainer, trainer_options=None, **options):
    optim = options.get("optim", "sgdhess")
    defaults = {**QUIET, "per_device_train_batch_size": batch, "learning_rate": LEARNING_RATES.get(optim, 0.01)}
    if "adam" in optim or optim in ("soaphess", "soap", "muon"):
        defaults["adam_epsilon"] = 1e-3  # a key bias has a gradient of pure rounding error, which Adam would blow up
    if (optim, options.get("hvp")) == ("soaphess", "lookahead"):
        defaults |= SMALL_BASES
    kind = SGDHessTrainingArguments if issubclass(trainer_class, SGDHessMixin) else TrainingArguments
    args = kind(**{**defaults, **options})
    args._n_gpu = min(args.n_gpu, 1)  # or several visible GPUs would mean DataParallel
    trainer = trainer_class(model=model, args=args, train_dataset=data, **(trainer_options or {}))
    trainer.remove_callback(PrinterCallback)
    return trainer


def weights(model):
    whole = [param.full_tensor() if hasattr(param, "full_tensor") else param for param in model.parameters()]
    return torch.cat([param.detach().flatten().double().cpu() for param in whole])


def movement(trainer, **options):
    start = weights(trainer.model)
    trainer.train(**options)
    return weights(trainer.model) - start


def relative_gap(actual, expected):
    assert expected.norm() > 0
    return float((actual - expected).norm() / expected.norm())


def summed_loss(outputs, labels, num_items_in_batch):
    return F.cross_entropy(outputs.logits.flatten(0, -2), labels.flatten(), reduction="sum") / num_items_in_batch


def mean_loss(outputs, labels, num_items_in_batch):
    return F.cross_entropy(outputs.logits.flatten(0, -2), labels.flatten())


class SeedEachStep(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        torch.manual_seed(state.global_step)


def by_hand(model, data, batch=4, lr=0.05, extrapolate=False, loss_of=None):
    """b = 0.9 (b + H d) + g, the authors' rule, by plain double backward. Returns the movement and all terms."""
    params = [param for param in model.train().parameters() if param.requires_grad]
    start, buffers, steps, history = weights(model), {}, [torch.zeros_like(param) for param in params], []
    for index in range(0, len(data), batch):
        inputs = default_data_collator(data[index : index + batch])
        torch.manual_seed(index // batch)
        here = [param.data for param in params]
        for param, step in zip(params, steps, strict=True):
            param.data = param.data + 0.9 * step * extrapolate
        with sdpa_kernel([SDPBackend.MATH] + [SDPBackend.FLASH_ATTENTION] * extrapolate):
            loss = model(**inputs)["loss"] if loss_of is None else loss_of(model, inputs)
        gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
        along = sum((g * d).sum() for g, d in zip(gradients, steps, strict=True) if g is not None)
        products = steps if extrapolate else torch.autograd.grad(along, params, materialize_grads=True)
        history.append({"g": gradients, "Hd": products, "d": list(steps), "loss": loss.item()})
        for position, (param, g, hd) in enumerate(zip(params, gradients, products, strict=True)):
            if g is not None:
                buffers[param] = 0.9 * (buffers.get(param, 0) + hd * (not extrapolate)) + g.detach()
            steps[position] = torch.zeros_like(param) if g is None else -lr * buffers[param]
            param.data = here[position] + steps[position]
        history[-1]["b"] = list(buffers.values())
    return weights(model) - start, history


def soaphess_by_hand(model, data, lr, hvp):
    """The slow twin on plain double backward, with batches of 4."""
    params = [param for param in model.train().parameters() if param.requires_grad]
    start, shifts = weights(model), [torch.zeros_like(param) for param in params]
    options = {"lookahead": 0.3, **SMALL_BASES} if hvp == "lookahead" else {}
    shapes = [param.shape[1:] if param.ndim == 3 and len(param) == 1 else param.shape for param in params]  # ViT's
    twins = [Twin(shape, eps=1e-3, **options) for shape in shapes]
    for index in range(0, len(data), 4):
        here = [param.data for param in params]
        for param, shift in zip(params, shifts, strict=True):
            param.data = param.data + shift * (hvp == "extrapolate")
        with sdpa_kernel(SDPBackend.MATH):
            loss = model(**default_data_collator(data[index : index + 4]))["loss"]
        gradients = torch.autograd.grad(loss, params, create_graph=True)
        along = sum((g * shift).sum() for g, shift in zip(gradients, shifts, strict=True)) * (hvp == "exact")
        for param, x, u, twin in zip(params, here, torch.autograd.grad(loss + along, params), twins, strict=True):
            param.data = torch.from_numpy(twin.step(x.numpy(), u.numpy(), lr))
        shifts = [0.3 * 0.95 / 0.05 * (param.data - x) for param, x in zip(params, here, strict=True)]
    return weights(model) - start


def with_cpu_scaler(trainer, scale):
    """What Accelerate sets up for fp16 on a GPU."""
    trainer.accelerator.scaler = torch.amp.GradScaler(trainer.args.device.type, init_scale=scale)
    trainer.accelerator.native_amp = True
    return trainer
