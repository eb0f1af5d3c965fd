"""What each of two ranks runs for test_cluster.py, under the shipped FSDP launcher settings."""

import contextlib
import gc
import io
import itertools
import sys
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType, patch_environment
from transformers import Trainer

from hf_sgdhess import UsageError
from hf_sgdhess.arithmetic import sampling
from hf_sgdhess.cli import _leave_process_group, main
from hf_sgdhess.tasks.image import task as image_task
from hf_sgdhess.tasks.trainer import TaskTrainer
from tests.released import resuming, runs
from tests.tasks.commands import tiny
from tests.trainer import zoo
from tests.trainer.running import LEARNING_RATES, make_trainer, weights

TASKS = ("translation", "image")
CASES = [("marian", optim) for optim in (*LEARNING_RATES, "muon")]
CASES += [(name, "soaphess") for name in ("resnet", "t5", "lora", "vit")]
AUTO = {"soaphess": "SHARDED_STATE_DICT", "sgdhess": "FULL_STATE_DICT", "adamw": "SHARDED_STATE_DICT"}
BF16_BASELINES = ("adamw", "muon")
# A command's run: its task, its launcher's settings, and its flags.
RUNS = {
    "translation": ("translation", {}, ["--optim", "soaphess", "--dtype", "float64", "--max_side", 4, "--rank", 2]),
    "image": ("image", {}, ["--optim", "sgdhess_adaptive", "--hvp", "extrapolate"]),
    "translation, bf16": ("translation", {"accelerate_mixed_precision": "bf16"}, ["--hvp", "extrapolate"]),
    "image, bf16": ("image", {"accelerate_mixed_precision": "bf16"}, ["--optim", "soaphess"]),
    # bf16 passes magnify a weight's last bit, and sharded rotations add in another order. These steps are elementwise.
    "image, bf16, unrotated": (
        "image",
        {"accelerate_mixed_precision": "bf16"},
        ["--optim", "soaphess", "--max_side", 0, "--rank", 0],
    ),
}
SHARDED_FILES = ("image", "translation, bf16", "image, bf16")


def with_fsdp_on_cpus():
    """Accelerate drops the plugin for ranks without GPUs, though all that it does with it works on gloo."""
    plain = AcceleratorState.__init__

    def keeping_the_plugin(state, *args, **options):
        plain(state, *args, **options)
        if (plugin := options.get("fsdp_plugin") or vars(state).get("fsdp_plugin")) is not None:
            state.fsdp_plugin, state.distributed_type = plugin, DistributedType.FSDP
        if options.get("fsdp_plugin") is not None and state.mixed_precision != "no":
            plugin.set_mixed_precision(state.mixed_precision)

    return mock.patch.object(AcceleratorState, "__init__", keeping_the_plugin)


def as_ddp():
    return patch_environment(accelerate_use_fsdp="false")


def trainers(folder, corpora):
    def trained(name, optim):
        hvp = {"soaphess": "lookahead", "muon": None}.get(optim, "extrapolate")
        options = {"optim": optim, "hvp": hvp, "gradient_accumulation_steps": 2, "max_grad_norm": 1.0}
        trainer = make_trainer(model := zoo.build(name), zoo.examples(name, 24), 2, **options)
        trainer.train()
        return weights(model) - weights(zoo.build(name)), any(hasattr(p, "device_mesh") for p in model.parameters())

    sharded = {case: trained(*case) for case in CASES}
    with as_ddp():
        return {case: (sharded[case], trained(*case)) for case in CASES}


@contextlib.contextmanager
def sparse_samples():
    """So that even a tiny model's tensors are sampled."""
    with mock.patch.object(sampling, "_LEAST", 5), mock.patch.object(sampling, "_plan", sampling._plan.__wrapped__):
        yield


@sparse_samples()
def chosen_rates(folder, corpora):
    def trained(optim, resume=None, **options):
        (model := zoo.build("bert")).name_or_path = "someone/model"
        hvp = {"hvp": "extrapolate"} if optim == "sgdhess" else {}
        settings = {"optim": optim, "learning_rate": "auto", "max_grad_norm": 0.5, **hvp, **options}
        make_trainer(model, zoo.examples("bert", 24), 2, **settings).train(resume)
        dist.barrier()
        return weights(model) - weights(zoo.build("bert"))

    outcomes = {}
    for optim, files in AUTO.items():
        with patch_environment(fsdp_state_dict_type=files):
            sharded = trained(optim, output_dir=folder / f"auto-{optim}", save_strategy="steps", save_steps=3)
            resumed = trained(optim, folder / f"auto-{optim}" / "checkpoint-3")
        with as_ddp():
            outcomes[optim] = sharded, resumed, trained(optim)
    return outcomes


@mock.patch("hf_sgdhess.optim.matrix_layout._MAX_UNFACTORED_SIDE", 4)
def second_moments(folder, corpora):
    """Sharded checkpoints with whole second moments, as the releases stored them, and with factored ones."""

    def trained(is_compact, resume=None, **options):
        model = zoo.build("llama")
        with mock.patch("hf_sgdhess.SOAPHess.compact_state", is_compact):
            trainer = make_trainer(model, zoo.examples("llama", 16), 2, optim="soaphess", hvp="lookahead", **options)
            trainer.train(resume)
        dist.barrier()
        return weights(model) - weights(zoo.build("llama"))

    outcomes = {}
    with patch_environment(fsdp_state_dict_type="SHARDED_STATE_DICT"):
        for is_compact in (False, True):
            place = folder / f"compact-{is_compact}"
            whole = trained(is_compact, output_dir=place, save_strategy="steps", save_steps=2)
            outcomes[is_compact] = whole, trained(True, place / "checkpoint-2")
    return outcomes


def stock_faults(folder, corpora):
    """What `trainer/repairs/sharding.py` mends."""

    def trainer(name, **options):
        model, data = zoo.build(name, dtype=torch.float32), zoo.examples(name, 4, torch.float32)
        return make_trainer(model, data, 2, Trainer, optim="sgd", **options)

    def fails(name, **options):
        try:
            trainer(name, **options).train()
        except (RuntimeError, TypeError, ValueError):
            return True
        return False

    faults = {"shared embeddings": fails("marian"), "BatchNorm in bf16": fails("resnet", bf16=True)}
    with patch_environment(fsdp_state_dict_type="SHARDED_STATE_DICT"):
        sharded = trainer("llama")
        sharded.train()
        sharded.save_model(folder / "unsaved")
    return faults | {"no saved model": not (folder / "unsaved" / "model.safetensors").exists()}


def baselines(folder, corpora):
    def trained(optim, resume=None, **options):
        model = zoo.build("llama", dtype=torch.bfloat16)
        make_trainer(model, zoo.examples("llama", 16), 2, optim=optim, **options).train(resume)
        dist.barrier()
        return weights(model) - weights(zoo.build("llama", dtype=torch.bfloat16))

    outcomes, saving = {}, {"save_strategy": "steps", "save_steps": 2}
    with patch_environment(fsdp_state_dict_type="SHARDED_STATE_DICT"):
        for optim in BF16_BASELINES:
            sharded = trained(optim, output_dir=folder / optim, **saving)
            resumed = trained(optim, folder / optim / "checkpoint-2")
            with as_ddp():
                outcomes[optim] = sharded, resumed, trained(optim)
        stock = trained("adamw_torch", trainer_class=Trainer, output_dir=folder / "stock", **saving)
        outcomes["stock"] = trained("adamw", folder / "stock" / "checkpoint-2"), stock
    try:
        trained("soap")
    except UsageError as error:
        outcomes["soap"] = str(error)
    return outcomes


@contextlib.contextmanager
def stopping_after(step):
    log = TaskTrainer.log

    def interrupt(trainer, *args, **options):
        if trainer.state.global_step > step:
            raise KeyboardInterrupt
        log(trainer, *args, **options)

    with mock.patch.object(TaskTrainer, "log", interrupt):
        yield


def command(*words, status=0):
    """Returns what it printed. The process group stays, for the next."""
    with (
        mock.patch("hf_sgdhess.cli._leave_process_group", dist.barrier),
        contextlib.redirect_stdout(printed := io.StringIO()),
        contextlib.redirect_stderr(printed),
    ):
        assert main([str(word) for word in words]) == status, printed.getvalue()
    dist.barrier()
    return printed.getvalue()


def flags(task, corpora, output, *more):
    every = ["--max_steps", 4, "--save_steps", 2, "--logging_steps", 1, "--save_strategy", "steps"]
    brief = ["--generation_max_length", 6] if task == "translation" else []
    return [*tiny(task, corpora, output), *every, *brief, *more]


def commands(folder, corpora):
    printed = {}
    for name, (task, launcher, more) in RUNS.items():
        more = [*more, "--do_predict", "--eval_strategy", "steps", "--eval_steps", 2]
        files = "SHARDED_STATE_DICT" if name in SHARDED_FILES else "FULL_STATE_DICT"
        with patch_environment(fsdp_state_dict_type=files, **launcher):
            command(*flags(task, corpora, folder / name / "fsdp", *more))
            with stopping_after(2):
                command(*flags(task, corpora, folder / name / "resumed", *more), status=130)
            printed[name] = command(*flags(task, corpora, folder / name / "resumed", *more))
            with as_ddp():
                command(*flags(task, corpora, folder / name / "ddp", *more))
    return printed


def adapters(folder, corpora):
    """On the models that `commands` saved."""
    for task, kind in itertools.product(TASKS, ("fsdp", "ddp")):
        lora = ["--model_name_or_path", folder / task / "ddp", "--lora_r", 2, "--optim", "soaphess", "--do_predict"]
        place = folder / "lora" / task / kind
        with patch_environment(accelerate_mixed_precision="bf16", accelerate_use_fsdp=str(kind == "fsdp").lower()):
            command(*flags(task, corpora, place / "whole", *lora))
            with stopping_after(2):
                command(*flags(task, corpora, place / "resumed", *lora), status=130)
            assert "Resuming from" in command(*flags(task, corpora, place / "resumed", *lora)) or dist.get_rank()


def released_checkpoints(folder, corpora):
    seen = {}
    for (release, name), optim in runs.SHARDED.items():
        with patch_environment(fsdp_state_dict_type=name.partition("-")[0].upper()):
            trainer = runs.trainer(release, folder / "released", optim=optim)
            seen[release, name] = resuming.resumed(trainer, runs.ROOT / release / name)
    return seen


@contextlib.contextmanager
def as_two_machines(folder):
    (own := folder / f"machine{dist.get_rank()}").mkdir(exist_ok=True)
    with as_ddp(), contextlib.chdir(own), mock.patch("transformers.TrainingArguments.local_process_index", 0):
        yield own


def separate_folders(folder, corpora):
    def train(name, *more, **options):
        return command(*flags("image", corpora, name, *more), **options)

    with as_two_machines(folder):
        train("whole", "--save_on_each_node")
        with stopping_after(2):
            train("resumed", "--save_on_each_node", status=130)
            train("first only", status=130)
        return train("resumed", "--save_on_each_node"), train("first only", status=2)


def slow_preparation(folder, corpora):
    load = image_task.load_images

    def slowly(*args):
        time.sleep(1 * (dist.get_rank() == 0))
        loaded.append(time.time())
        return load(*args)

    loaded = []
    dist.barrier()
    with as_ddp(), mock.patch.object(image_task, "load_images", slowly):
        command(*tiny("image", corpora, folder / "slow"), "--max_steps", 1)
    return loaded[0]


def doctor(folder, corpora):
    with mock.patch("hf_sgdhess.doctor.costs.WIDTH", 16):
        sharded = command("doctor")
        with as_ddp():
            return sharded, command("doctor")


if __name__ == "__main__":
    gc.freeze()  # see conftest.py
    folder, corpora = Path(sys.argv[1]), dict(zip(TASKS, map(Path, sys.argv[2:4]), strict=True))
    PartialState(cpu=True)
    jobs = (
        trainers,
        chosen_rates,
        second_moments,
        baselines,
        released_checkpoints,
        commands,
        adapters,
        separate_folders,
        slow_preparation,
        doctor,
        stock_faults,
    )
    with with_fsdp_on_cpus():
        results = {
            job.__name__: job(folder, corpora) for job in jobs if job.__name__ in sys.argv[4:] or not sys.argv[4:]
        }
    torch.save(results, folder / f"rank{dist.get_rank()}.pt")
    _leave_process_group()
