"""What each of two ranks runs for test_two_ranks.py. One launch serves all those tests."""

import gc
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState, GradientState
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.distributed.fsdp import fully_shard
from transformers import AutoModelForCausalLM, GPTNeoXConfig, GPTNeoXForCausalLM, TrainerCallback
from transformers.distributed import DistributedConfig

from hf_sgdhess import UsageError
from hf_sgdhess.cli import _leave_process_group
from hf_sgdhess.curvature import extrapolate
from tests.optim import loops, problem, sharded_matrices
from tests.trainer import losses, splits, zoo
from tests.trainer.running import LEARNING_RATES, VARIANTS, make_trainer, movement, weights, with_cpu_scaler

FSDP_OPTIONS = {"hvp": "extrapolate", "weight_decay": 0.01}


def split_batches(folder):
    return {name: splits.run_case(name, batch=2, accumulation=2) for name in splits.CASES}


def resumed(folder):
    outcomes = {}
    for optim, hvp in VARIANTS:
        place = folder / f"{optim}-{hvp}"
        options = {
            "optim": optim,
            "hvp": hvp,
            "output_dir": place,
            "num_train_epochs": 3,
            "train_sampling_strategy": "random",
        }

        def trainer(options=options, **more):
            return make_trainer(
                zoo.build("marian", 0.1, torch.float32), zoo.examples("marian", 12), 2, **options, **more
            )

        whole = movement(trainer(save_strategy="steps", save_steps=4))
        dist.barrier()
        outcomes[optim, hvp] = whole, movement(trainer(), resume_from_checkpoint=place / "checkpoint-4")
    return outcomes


def poisoned(folder):
    """Only rank 1 meets the NaN, in the second of three steps."""
    outcomes = {}
    for fp16 in (False, True):
        for optim, hvp in VARIANTS:
            data = zoo.examples("vit", 12, torch.float32)
            data[7]["pixel_values"][0, 0, 0] = torch.nan
            for rows in (data, data[:4] + data[8:]):
                trainer = make_trainer(zoo.build("vit", dtype=torch.float32), rows, 2, optim=optim, hvp=hvp, fp16=fp16)
                if fp16:
                    with_cpu_scaler(trainer, 2.0**8).accelerator.scaler.set_backoff_factor(1 - 1e-12)
                moved = movement(trainer)
                outcomes.setdefault((optim, hvp, fp16), []).append(
                    (moved, trainer.state.log_history[-1]["skipped_steps"])
                )
    return outcomes


def layerdrop(folder):
    class SeedByRank(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            torch.manual_seed(2 * state.global_step + args.process_index)

    options = {"trainer_options": {"callbacks": [SeedByRank()]}, "gradient_accumulation_steps": 2}
    return {
        (optim, hvp): movement(
            make_trainer(zoo.build("m2m100", 0.25), zoo.examples("m2m100", 24), 2, optim=optim, hvp=hvp, **options)
        )
        for optim, hvp in VARIANTS
    }


def checkpointed(folder):
    return [
        movement(make_trainer(zoo.build("llama", 0.2), zoo.examples("llama", 12), 2, activation_checkpointing=on))
        for on in (False, True)
    ]


def traffic(folder):
    elements = {}
    for optim, hvp in [("sgd", "exact"), *VARIANTS]:
        options = {"optim": optim, "hvp": hvp, "gradient_accumulation_steps": 2}
        if hvp == "lookahead":
            options["rank"] = None  # or the ranks would compare it once, before training
        trainer = make_trainer(zoo.build("marian"), zoo.examples("marian", 24), 2, **options)
        elements[optim, hvp] = sum(entries for _, entries in sharded_matrices.messages_of(trainer.train))
    return elements


def evaluation_loss(folder):
    return make_trainer(zoo.build("resnet"), None).evaluate(zoo.examples("resnet", 16))["eval_loss"]


def other_losses(folder):
    return {name: losses.moved(name, 2, 2, hvp="extrapolate") for name in losses.LOSSES}


def own_backward(folder):
    options = {"hvp": "extrapolate", "trainer_class": losses.OWN_BACKWARD["plain"]}
    return losses.moved("ctc mean", 2, 2, **options)


def self_checked(folder):
    data = zoo.examples("bert", 12)
    return movement(make_trainer(zoo.build("bert", dtype=torch.float32), data, 2, check_hvp=True))


def other_loops(folder):
    GradientState._reset_state()  # it remembers that the last trainer's loader had ended
    AcceleratorState._reset_state()
    return {
        variant: (loops.with_accelerate(*variant), loops.with_lightning(*variant, devices=2, strategy="ddp"))
        for variant in VARIANTS
    }


def sharded_loop(folder):
    """A plain loop over `fully_shard`, whose state goes through torch.distributed.checkpoint half-way."""
    outcomes = {}
    for name, make in problem.OPTIMIZERS.items():
        options = {**FSDP_OPTIONS, **({"max_momentum_norm": 0.2} if name in ("sgdhess", "sgdhess_adaptive") else {})}
        model = fully_shard(problem.network())
        optimizer = make(model.parameters(), **options)
        for step in range(6):
            if step == 3:
                state, optimizer = get_optimizer_state_dict(model, optimizer), make(model.parameters(), **options)
                set_optimizer_state_dict(model, optimizer, state)
            inputs, labels = (part.chunk(2)[dist.get_rank()] for part in problem.batch(step))
            optimizer.backward(lambda m=model, x=inputs, y=labels: torch.nn.functional.cross_entropy(m(x), y))
            optimizer.step()
            optimizer.zero_grad()
        outcomes[name] = weights(model), options
    return outcomes


def sharded_soaphess(folder):
    shapes = sharded_matrices.SHAPES
    return {
        "weights": {dim: sharded_matrices.trained(dim) for dim in (0, 1)},
        "messages": [sharded_matrices.messages(part) for part in (shapes, 3 * shapes, [(300, 200)], [(4, 1000)])],
    }


def process_number_as_rank(folder):
    try:
        make_trainer(zoo.build("lstm"), zoo.examples("lstm", 8), optim="soaphess", rank=dist.get_rank()).train()
    except UsageError as error:
        return str(error)


def sharded_trainer(folder):
    if dist.get_rank() == 0:
        zoo.build("llama").save_pretrained(folder / "llama")
    dist.barrier()
    outcomes = {}
    for optim, hvp in [
        *((optim, "extrapolate") for optim in LEARNING_RATES),
        ("soaphess", "lookahead"),
        ("sgdhess", "exact"),
    ]:
        model = AutoModelForCausalLM.from_pretrained(
            folder / "llama", distributed_config=DistributedConfig(fsdp_size=2)
        )
        data = zoo.examples("llama", 24)
        options = {"gradient_accumulation_steps": 2, "max_grad_norm": 1.0, "eval_strategy": "steps", "eval_steps": 1}
        trainer = make_trainer(
            model, data, 2, optim=optim, hvp=hvp, trainer_options={"eval_dataset": data[:4]}, **options
        )
        assert all(hasattr(param, "device_mesh") for param in model.parameters())
        try:
            start = weights(model)
            trainer.train()
            model.reshard()
            outcomes[optim, hvp] = weights(model) - start
        except UsageError as error:
            outcomes[optim, hvp] = str(error)
    return outcomes


def best_of_a_sharded_model(folder):
    """Its head is saved under another name than it has in memory."""
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 12}
    GPTNeoXForCausalLM(GPTNeoXConfig(vocab_size=zoo.VOCABULARY, **sizes)).save_pretrained(folder / "neox")
    dist.barrier()
    model = AutoModelForCausalLM.from_pretrained(folder / "neox", distributed_config=DistributedConfig(fsdp_size=2))
    data, steps = zoo.examples("llama", 12), {"eval_steps": 1, "save_steps": 1, "output_dir": folder / "best"}
    best = {"eval_strategy": "steps", "save_strategy": "steps", "load_best_model_at_end": True, "save_only_model": True}
    options = {"optim": "soaphess", "greater_is_better": True, "trainer_options": {"eval_dataset": data[:4]}}
    (trainer := make_trainer(model, data, 2, **steps, **best, **options)).train()
    model.reshard()
    expected = AutoModelForCausalLM.from_pretrained(trainer.state.best_model_checkpoint)
    return trainer.state.best_global_step, weights(model), weights(expected)


if __name__ == "__main__":
    gc.freeze()  # see conftest.py
    folder = Path(sys.argv[1])
    extrapolate._MIN_SWAPPED_SIZE = 50  # so that these tiny models are shifted by both routes
    jobs = (
        split_batches,
        resumed,
        poisoned,
        layerdrop,
        checkpointed,
        traffic,
        evaluation_loss,
        sharded_loop,
        sharded_soaphess,
        process_number_as_rank,
        sharded_trainer,
        best_of_a_sharded_model,
        other_losses,
        own_backward,
        self_checked,
        other_loops,
    )
    results = {job.__name__: job(folder) for job in jobs if job.__name__ in sys.argv[2:] or not sys.argv[2:]}
    assert dist.get_world_size() == 2
    results["backend"] = dist.get_backend()
    torch.save(results, folder / f"rank{dist.get_rank()}.pt")
    _leave_process_group()
