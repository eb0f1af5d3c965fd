"""The shipped recipes, and flags on top of them."""

import pytest
import torch
from accelerate.commands import launch
from accelerate.utils import prepare_multi_gpu_env
from torch.distributed.run import determine_local_world_size
from transformers.training_args import OptimizerNames

from hf_sgdhess.curvature.checks import precision as checks
from hf_sgdhess.curvature.checks.precision import rounding_error
from hf_sgdhess.data.yaml_file import read_yaml
from hf_sgdhess.tasks.image.model import build_config, new_classifier
from hf_sgdhess.tasks.recipes import RECIPE_FOLDER, TASKS, Recipe, build_settings
from hf_sgdhess.tasks.train import prepare
from hf_sgdhess.tasks.trainer import TaskTrainer
from hf_sgdhess.trainer.plan import plan_of
from hf_sgdhess.trainer.registry import OPTIMIZERS
from tests.tasks.commands import refusal, results, run, tiny

RECIPES = {path.stem: read_yaml(path)["task"] for path in sorted(RECIPE_FOLDER.glob("*.yaml"))}


def settings_of(name, **flags):
    task = TASKS[RECIPES[name]]
    return build_settings(task, Recipe.read(name, task).with_flags({"use_cpu": True, **flags}))


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_every_recipe_runs_on_local_data(name, corpora, trained, tmp_path):
    task = RECIPES[name]
    flags = (
        ["--max_tokens", 60, "--generation_max_length", 4]
        if task == "translation"
        else ["--per_device_train_batch_size", 2, "--dataloader_num_workers", 0]
    )
    if name.endswith(("finetune", "lora")):
        flags += ["--model_name_or_path", trained[task]]
        flags += ["--train_val_split", 13]  # as that model's run did
    limits = ["--max_steps", 3, "--max_train_samples", 20, "--max_eval_samples", 2, "--save_strategy", "no"]
    run(
        f"train-{task}",
        "--config",
        name,
        "--dataset_name",
        corpora[task],
        "--output_dir",
        tmp_path,
        "--use_cpu",
        *limits,
        *flags,
    )
    outcome = results(tmp_path)
    optim = "soaphess" if name.endswith("lora") else "sgdhess"
    assert (outcome["optim"], outcome["train_steps"], outcome["skipped_steps"]) == (optim, 3, 0)
    assert outcome["eval_loss"] > 0 and f"eval_{TASKS[task].metric}" in outcome


@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize("name", ["cifar10_resnet20", "cifar10_resnet32", "imagenet_resnet18", "iwslt14_de_en"])
@pytest.mark.slow
def test_the_papers_recipes_train_with_the_exact_product_in_the_launchers_bf16(name, corpora, tmp_path, monkeypatch):
    (precision,) = {read_yaml(path)["mixed_precision"] for path in RECIPE_FOLDER.glob("accelerate/*.yaml")}
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", precision)  # as `accelerate launch` passes it on
    errors, task = [], RECIPES[name]
    monkeypatch.setattr(
        checks, "rounding_error", lambda *args, **kw: errors.append(rounding_error(*args, **kw)) or errors[-1]
    )
    small = {"translation": ["--max_tokens", 20], "image": ["--per_device_train_batch_size", 4]}
    small["image"] += ["--image_size", 64] if "imagenet" in name else []
    flags = ["--max_steps", 2, "--max_train_samples", 8, "--do_eval", "false", "--save_strategy", "no", *small[task]]
    flags += ["--lr_scheduler_type", "constant", "--dataloader_num_workers", 0, "--use_cpu"]
    run(f"train-{task}", "--config", name, "--dataset_name", corpora[task], "--output_dir", tmp_path, *flags)
    outcome = results(tmp_path)
    assert (outcome["hvp"], outcome["train_steps"], outcome["skipped_steps"]) == ("exact", 2, 0)
    assert len(errors) == 2 and min(errors) > 1e-3  # so both steps were checked, and in 16 bits


def test_a_recipe_says_nothing_of_its_own_data_set_if_another_is_named():
    recipe = Recipe.read("cifar10_resnet20", TASKS["image"])

    def kept(**flags):
        values = recipe.without_replaced_data(recipe.with_flags(flags), flags)
        return [key for key in ("dataset_config_name", "expected_rows") if key in values]

    assert kept() == kept(dataset_name="uoft-cs/cifar10") == ["dataset_config_name", "expected_rows"]
    assert kept(dataset_name="mine") == [] and kept(dataset_name="mine", expected_rows="train=3") == ["expected_rows"]


@pytest.mark.parametrize(
    ("name", "classes", "count"),
    [("cifar10_resnet20", 10, 272_474), ("cifar10_resnet32", 10, 466_906), ("imagenet_resnet18", 1000, 11_689_512)],
)
def test_the_papers_parameter_counts(name, classes, count):
    args = settings_of(name).model
    with torch.device("meta"):
        config = build_config(args, None, [str(index) for index in range(classes)])
        assert new_classifier(args, config, 32).model.num_parameters() == count


def test_the_iwslt_model_is_fairseqs(corpora):
    task = prepare(TASKS["translation"], settings_of("iwslt14_de_en", dataset_name=str(corpora["translation"])))
    attention, feed_forward, norm = 4 * (512 * 512 + 512), 2 * 512 * 1024 + 1024 + 512, 2 * 512
    layers = 6 * (attention + feed_forward + 2 * norm) + 6 * (2 * attention + feed_forward + 3 * norm)
    assert task.model.num_parameters(only_trainable=True) == layers + 2 * len(task.processor) * 512
    decoder = task.model.model.decoder
    assert task.model.lm_head.weight is decoder.embed_tokens.weight
    assert decoder.embed_tokens.weight.std().item() * decoder.embed_scale == pytest.approx(1, abs=0.02)
    assert (
        task.processor.decode(task.processor("it &apos;s 😀 .")["input_ids"], skip_special_tokens=True)
        == "it &apos;s 😀 ."
    )


@pytest.mark.parametrize(
    ("name", "optim", "expected"),
    [
        ("cifar10_resnet20", "sgd", {"learning_rate": 0.1, "momentum": 0.9, "weight_decay": 5e-4}),
        ("cifar10_resnet20", "adam", {"learning_rate": 0.001, "weight_decay": 5e-4}),
        ("cifar10_resnet32", "adamw_torch", {"learning_rate": 0.01, "weight_decay": 5e-4 / 0.01}),
        ("cifar10_resnet32", "adahessian", {"learning_rate": 0.15, "weight_decay": 5e-4 / 0.15}),
        ("iwslt14_de_en", "adamw", {"learning_rate": 5e-4, "adam_beta2": 0.98, "warmup_steps": 4000}),
        ("iwslt14_de_en", "adafactor", {"learning_rate": 5e-4, "warmup_steps": 4000}),
        ("iwslt14_de_en", "adam", {"learning_rate": 5e-4, "adam_beta2": 0.98, "weight_decay": 0, "max_grad_norm": 0}),
        ("cifar10_resnet20", "nadam", {"learning_rate": 0.01, "weight_decay": 0.05}),
        ("imagenet_resnet18", "lion_32bit", {"learning_rate": 0.001 / 3, "weight_decay": 0.3}),
        ("imagenet_resnet18", "schedule_free_sgd", {"learning_rate": 0.1, "weight_decay": 1e-4}),
        ("translation_lora", "soap", {"learning_rate": 0.003}),
    ],
)
def test_one_flag_switches_to_a_baseline_with_its_settings(name, optim, expected):
    args = settings_of(name, optim=optim).training
    assert {key: (vars(args) | plan_of(args).fields)[key] for key in expected} == pytest.approx(expected, rel=1e-4)
    assert settings_of(name, optim=optim, learning_rate=0.123).training.learning_rate == 0.123


@pytest.mark.parametrize(
    ("optim", "expected"),
    [("soaphess", (None, 0.95, None)), ("muon", (None, 0.9, None)), ("adamhess", (0.9, 0.9, None))],
)
def test_a_recipes_momentum_reaches_only_optimizers_with_the_same_default(optim, expected):
    args = settings_of("cifar10_resnet20", optim=optim).training
    assert (args.momentum, plan_of(args).fields["adam_beta1"], args.hvp) == expected


@pytest.mark.filterwarnings("error:optim=")
@pytest.mark.parametrize("name", RECIPES)
def test_every_listed_optimizer_has_valid_settings(name):
    listed = read_yaml(RECIPE_FOLDER / f"{name}.yaml")["optimizers"]
    others = {"sgdhess"} if name.endswith("lora") else {"sgd", "adahessian", "soap"}
    assert {"adamw", "muon", *others} <= listed.keys()
    for optim, entry in listed.items():
        args = settings_of(name, optim=optim).training
        assert args.learning_rate == entry["learning_rate"] if "learning_rate" in entry else plan_of(args).is_auto


@pytest.mark.parametrize("optim", ["sgdhess_normalized", "sgdhess_adaptive"])
@pytest.mark.parametrize("name", RECIPES)
def test_no_recipe_leaves_the_correction_at_1_which_did_worse_in_the_sweep(name, optim):
    assert settings_of(name, optim=optim).training.correction == 0.1


@pytest.mark.parametrize("name", RECIPES)
def test_no_optimizer_is_left_at_the_default_of_transformers(name):
    recipe = Recipe.read(name, TASKS[RECIPES[name]])
    for optim in [*OPTIMIZERS, *(each.value for each in OptimizerNames)]:
        rate = recipe.with_flags({"optim": optim}).get("learning_rate")
        if rate is None:
            assert OPTIMIZERS[optim].auto == "default" or OPTIMIZERS[optim].learning_rate != 5e-5, optim
        else:
            assert rate != 5e-5 or recipe.optimizers["adamw"]["learning_rate"] == 5e-5, optim


def test_an_unlisted_optimizer_gets_auto_if_it_can_and_sgd_gets_momentum():
    recipe = Recipe({"optim": "sgdhess", "learning_rate": 0.3}, {})
    assert recipe.with_flags({"optim": "muon"})["learning_rate"] == "auto"
    assert recipe.with_flags({"optim": "sgd"})["momentum"] == 0.9
    assert Recipe({}, {}).with_flags({"optim": "muon"}) == {"optim": "muon"}


@pytest.mark.parametrize("flags", [{"dataset_name": "mine"}, {"train_file": "mine"}])
def test_a_recipes_number_of_held_out_examples_is_only_for_its_own_data(flags):
    def held_out(name, **flags):
        recipe = Recipe.read(name, TASKS["image"])
        return recipe.without_replaced_data(recipe.with_flags(flags), flags).get("train_val_split")

    assert (held_out("image_lora"), held_out("image_lora", **flags)) == (500, None)
    assert (held_out("image_lora", **flags, train_val_split=9), held_out("image_finetune", **flags)) == (9, 0.04)


@pytest.mark.parametrize(
    ("flags", "batch", "steps"),
    [
        ({}, "256 examples a step", "320, which is 160 epochs of 2"),
        ({"gradient_accumulation_steps": 3}, "256 examples a step, in 3 × 86 on each device", "320, which"),
        (
            {"per_device_train_batch_size": 50, "gradient_accumulation_steps": 2, "max_steps": 6},
            "100 ex",
            "6, which is 2 ep",
        ),
    ],
)
def test_a_run_says_its_whole_batch_which_only_a_flag_for_one_device_changes(flags, batch, steps, corpora):
    settings = settings_of("cifar10_resnet20", dataset_name=str(corpora["image"]), max_train_samples=300, **flags)
    said = TaskTrainer(prepare(TASKS["image"], settings), settings).described()
    assert said["devices"] == "1 × cpu" and said["batch"].startswith(batch) and said["steps"].startswith(steps)


@pytest.mark.parametrize("config", ["multi_gpu", "fsdp", "deepspeed"])
def test_the_launchers_settings_start_a_process_on_each_gpu(config, monkeypatch):
    words = ["--config_file", str(RECIPE_FOLDER / "accelerate" / f"{config}.yaml"), "--main_process_port", "0", "x.py"]
    args = launch._validate_launch_command(launch.launch_command_parser().parse_args(words))[0]
    prepare_multi_gpu_env(args)
    for module in (torch.cuda, torch.accelerator):
        monkeypatch.setattr(module, "is_available", lambda: True)
        monkeypatch.setattr(module, "device_count", lambda: 6)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    assert determine_local_world_size(args.nproc_per_node) == 6


def test_flags_replace_what_they_would_conflict_with():
    assert settings_of("cifar10_resnet20", save_steps=5).training.save_strategy == "steps"
    assert not settings_of("imagenet_resnet18", lr_scheduler_type="linear").training.lr_scheduler_kwargs


@pytest.mark.parametrize(("flags", "tokens"), [({}, 4096), ({"per_device_train_batch_size": 3}, None)])
def test_without_a_recipe_translation_batches_by_tokens(flags, tokens, corpora):
    data = {"dataset_name": str(corpora["translation"]), "source_lang": "de", "target_lang": "en", "do_train": True}
    settings = build_settings(TASKS["translation"], {**data, **flags, "config_overrides": "d_model=8"})
    task = prepare(TASKS["translation"], settings)
    assert (task.batch_tokens, task.model.config.encoder_layers) == (tokens, 6)


def test_channels_last_changes_only_the_memory_format(corpora):
    def first_batch(**flags):
        settings = settings_of("cifar10_resnet20", dataset_name=str(corpora["image"]), **flags)
        trainer = TaskTrainer(prepare(TASKS["image"], settings), settings)
        return next(iter(trainer.get_train_dataloader()))["pixel_values"]

    usual, last = first_batch(), first_batch(channels_last=True)
    assert torch.equal(usual, last) and (usual.stride(3), last.stride(1)) == (1, 1)


def test_max_steps_shortens_the_schedule(corpora):
    assert settings_of("iwslt14_de_en", max_steps=600).training.warmup_steps == 80
    assert settings_of("iwslt14_de_en", max_steps=600, warmup_steps=7).training.warmup_steps == 7
    settings = settings_of("cifar10_resnet20", max_steps=8, dataset_name=str(corpora["image"]))
    trainer = TaskTrainer(prepare(TASKS["image"], settings), settings)
    trainer.create_optimizer_and_scheduler(8)
    assert [trainer.lr_scheduler.lr_lambdas[0](step) for step in range(8)] == pytest.approx(
        [1] * 4 + [0.1] * 2 + [0.01] * 2
    )
    assert sum(param.numel() for param in trainer.optimizer.param_groups[0]["params"]) == trainer.model.num_parameters()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--learnin_rate", 1], "Did you mean 'learning_rate'"),
        (["--learning_rate", "fast"], "learning_rate must be a number"),
        (["--optim", "sgdhes"], "Did you mean 'sgdhess'"),
        (["--config", "translation_smal"], "Did you mean 'translation_small'"),
        (["--config", "cifar10_resnet20"], "train-image"),
        (["--config_overrides", "dmodel=8"], "Did you mean 'd_model'"),
        (["--config_overrides", "d_model=7"], "Cannot build the model"),
        (["--model_name_or_path", "./nowhere"], "no model folder"),
        (["--model_name_or_path", "nobody/nothing"], "local folder"),
        (["--max_tokens", 5], "more than max_tokens=5"),
        (["--lr_scheduler_type", "wavy"], "linear"),
        (["--per_device_train_batch_size", 0], "must be above 0"),
        (["--lr_scheduler_kwargs", '{"cycles": 2}', "--lr_scheduler_type", "cosine"], "cycles"),
        (["--report_to", "nowhere"], "nowhere"),
        (["--bleu_tokenize", "ja-mecab"], "--bleu_tokenize char"),
        (["--streaming"], "--max_steps"),
        (["--fp16"], "Use bf16"),
        (["--bleu_tokenize", "moses"], "13a"),
        (["--resume_from_checkpoint", "last"], "no complete checkpoint"),
    ],
)
def test_a_mistake_is_one_line_before_training(flags, message, corpora, tmp_path, capsys):
    line = refusal(capsys, *tiny("translation", corpora, tmp_path), *flags)
    assert line.startswith("error: ") and message in line
    assert not list(tmp_path.iterdir())


def test_a_recipe_file_is_checked_like_flags(tmp_path, capsys):
    path = tmp_path / "mine.yaml"
    path.write_text('learning_rate: 1e-3\nsource_lang: no\nmax_steps: "40"\nreport_to: none\n', encoding="utf-16")
    expected = {"learning_rate": 0.001, "source_lang": "no", "max_steps": 40, "report_to": "none"}
    assert Recipe.read(str(path), TASKS["translation"]).values == expected
    path.write_text("learning_rat: 0.1\n")
    assert "mine.yaml: unknown key 'learning_rat'" in refusal(capsys, "train-translation", "--config", path)


@pytest.mark.parametrize(("flags", "hours"), [({}, 12), ({"ddp_timeout": 3600}, 1)])
def test_ranks_wait_for_hours_unless_told_otherwise(flags, hours):
    assert build_settings(TASKS["image"], flags).training.ddp_timeout == hours * 3600
