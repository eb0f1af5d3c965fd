"""The problem's batches of 8 in other frameworks' loops, each rank taking its part."""

import tempfile

import torch
import torch.nn.functional as F
from accelerate import Accelerator

from tests.devices import DEVICE
from tests.optim import problem

STEPS = 4
LOOP_DEVICE = "cuda" if DEVICE == "cuda" else "cpu"  # the frameworks do not know every device


def parts_of(step, count, rank=0, ranks=1):
    batch = problem.batch(step, LOOP_DEVICE)
    return list(zip(*(tensor.chunk(count * ranks)[rank::ranks] for tensor in batch), strict=True))


def with_accelerate(name, hvp, scale=None):
    accelerator = Accelerator(cpu=LOOP_DEVICE == "cpu", gradient_accumulation_steps=2)
    model = problem.network(LOOP_DEVICE)
    if scale is not None:  # what fp16 sets up on a GPU
        accelerator.scaler = torch.amp.GradScaler(LOOP_DEVICE, init_scale=scale)
    model, optimizer = accelerator.prepare(model, problem.OPTIMIZERS[name](model.parameters(), hvp=hvp))
    for step in range(STEPS):
        for inputs, labels in parts_of(step, 2, accelerator.process_index, accelerator.num_processes):
            with accelerator.accumulate(model):
                optimizer.backward(lambda x=inputs, y=labels: F.cross_entropy(model(x), y))
                optimizer.step()
                optimizer.zero_grad()
    return problem.flat(model)


def with_lightning(name, hvp, scale=None, **options):
    import lightning
    from lightning.pytorch.plugins import MixedPrecision

    class Manual(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.automatic_optimization = problem.network("cpu"), False

        def configure_optimizers(self):
            return problem.OPTIMIZERS[name](self.parameters(), hvp=hvp)

        def training_step(self, step):
            ((inputs, labels),) = parts_of(step, 1, self.global_rank, self.trainer.world_size)
            optimizer = self.optimizers()
            optimizer.zero_grad()
            optimizer.backward(lambda: F.cross_entropy(self.network(inputs), labels))
            optimizer.step()

    if scale is not None:
        scaler = torch.amp.GradScaler(LOOP_DEVICE, init_scale=scale)
        options["plugins"] = MixedPrecision("16-mixed", LOOP_DEVICE, scaler)
    return fitted(Manual(), range(STEPS), **options)


def with_automatic_lightning(make_optimizer):
    import lightning

    class Automatic(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = problem.network("cpu")

        def configure_optimizers(self):
            return make_optimizer(self.parameters())

        def training_step(self, half):
            inputs, labels = parts_of(half // 2, 2)[half % 2]
            return F.cross_entropy(self.network(inputs), labels)

    return fitted(Automatic(), range(2 * STEPS), accumulate_grad_batches=2)


def fitted(model, batches, **options):
    import lightning

    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    with tempfile.TemporaryDirectory() as folder:
        options = {"accelerator": LOOP_DEVICE, "devices": 1, **quiet, **options}
        trainer = lightning.Trainer(max_epochs=1, default_root_dir=folder, **options)
        trainer.fit(model, batches)
    return problem.flat(model)


def alone(name, hvp):
    model = problem.network()
    return problem.train(model, problem.OPTIMIZERS[name](model.parameters(), hvp=hvp), range(STEPS))
