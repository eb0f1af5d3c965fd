"""`compare_optimizers`, against trainers that are built for one run."""

import copy
import json

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import (
    EarlyStoppingCallback,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    default_data_collator,
    set_seed,
)

from hf_sgdhess import SGDHessMixin, SGDHessTrainer, SGDHessTrainingArguments, UsageError, compare_optimizers
from hf_sgdhess.compare import conduct, fingerprint
from hf_sgdhess.compare.fingerprint import of_checkpoint
from hf_sgdhess.compare.runner import Trial
from tests.trainer import zoo
from tests.trainer.running import QUIET, weights

DATA = [
    {"input_ids": ids, "labels": int(ids[0] % 3)}
    for ids in torch.randint(zoo.VOCABULARY, (40, 5), generator=torch.Generator().manual_seed(0))
]
SETTINGS = QUIET | {"train_sampling_strategy": "random", "per_device_train_batch_size": 8}


@pytest.fixture(autouse=True)
def plotted(monkeypatch):
    monkeypatch.setattr(conduct, "write_plots", lambda runs, where: None)


def fresh():
    return zoo._bert(0.1).double()


def accuracy(prediction):
    return {"accuracy": (prediction.predictions.argmax(1) == prediction.label_ids).mean()}


def trainer_of(place, kind=SGDHessTrainer, arguments=SGDHessTrainingArguments, settings=None, **options):
    args = arguments(**SETTINGS | {"output_dir": str(place)} | (settings or {}))
    given = {"model_init": fresh, "train_dataset": DATA[:32], "eval_dataset": DATA[32:], "compute_metrics": accuracy}
    return kind(args=args, **given | options)


def alone(place, model_init=fresh, model=None, scored=None, **settings):
    trainer = trainer_of(place, settings={"eval_on_start": True, **settings}, model_init=model_init, model=model)
    trainer.args.eval_strategy, trainer.args.eval_steps = "steps", 1 / 8  # an evaluation draws random numbers
    trainer.train()
    return trainer.evaluate(scored)


@pytest.mark.parametrize("arguments", [SGDHessTrainingArguments, TrainingArguments])
def test_each_run_is_that_of_a_trainer_built_for_it(tmp_path, arguments):
    trainer = trainer_of(tmp_path, arguments=arguments, settings={"weight_decay": 0.1}, optim="adamw")
    arms = {
        "soaphess:learning_rate=0.01": {"optim": "soaphess"},
        "sgdhess:learning_rate=0.01,correction=0.5,max_steps=3": {"correction": 0.5, "max_steps": 3},
        "sgd:learning_rate=0.01,per_device_train_batch_size=4,lr_scheduler_type=cosine": {
            "optim": "sgd",
            "momentum": 0.9,
            "per_device_train_batch_size": 4,
            "lr_scheduler_type": "cosine",
        },
    }
    results = compare_optimizers(trainer, list(arms), seeds=(5, 6))
    assert len(results["runs"]) == 6 and results["metric"] == "eval_accuracy"
    for run in results["runs"]:
        expected = alone(tmp_path, learning_rate=0.01, weight_decay=0.1, seed=run["seed"], **arms[run["arm"]])
        assert run["eval_loss"] == pytest.approx(expected["eval_loss"], abs=1e-5)
        assert run["eval_accuracy"] == expected["eval_accuracy"]
    assert results == json.loads((tmp_path / "results.json").read_text())
    assert (tmp_path / "results.md").read_text().startswith(results["verdict"])


def test_lora(tmp_path):
    def adapted():
        return get_peft_model(fresh(), LoraConfig(r=2, task_type="SEQ_CLS"))

    results = compare_optimizers(trainer_of(tmp_path, model_init=adapted), ["soaphess:learning_rate=0.01"], seeds=[1])
    expected = alone(tmp_path, adapted, optim="soaphess", learning_rate=0.01, seed=1)
    assert results["runs"][0]["eval_loss"] == pytest.approx(expected["eval_loss"], abs=1e-5)


def test_adamw_runs_at_three_lengths_and_only_final_runs_see_the_test_data(tmp_path):
    settings, test = {"learning_rate": 0.01, "max_steps": 4, "optim": "adamw"}, DATA[:7]
    arms = ["soaphess", "adamw", "adamw:length=1.5", "adamw:length=2"]
    results = compare_optimizers(trainer_of(tmp_path, settings=settings), arms, seeds=[3], tries=1, test_dataset=test)
    finals = [run for run in results["runs"] if run["stage"] == "final"]
    assert [run["steps"] for run in finals] == [4, 4, 6, 8]
    assert [("predict_loss" in run) for run in results["runs"]] == [run in finals for run in results["runs"]]
    assert [(factor["arm"], factor["baseline"]) for factor in results["factors"]] == [("soaphess", "adamw")]

    longest = settings | {"max_steps": 8, "seed": 3, "learning_rate": finals[-1]["learning_rate"]}
    expected = alone(tmp_path, scored=test, **longest)
    assert finals[-1]["predict_loss"] == pytest.approx(expected["eval_loss"], abs=1e-5)
    assert finals[-1]["predict_accuracy"] == pytest.approx(expected["eval_accuracy"], abs=1e-5)
    assert "| test loss | test accuracy |" in (report := (tmp_path / "results.md").read_text())
    assert "| `soaphess` | `adamw` |" in report


def with_running_statistics():
    set_seed(0)
    model = fresh()
    model.classifier = torch.nn.Sequential(torch.nn.BatchNorm1d(model.config.hidden_size), model.classifier).double()
    model.bert.embeddings.requires_grad_(False)
    return model


def test_without_model_init_each_run_starts_from_the_models_weights_which_stay_as_they_were(tmp_path):
    model = with_running_statistics().eval()
    trainer = trainer_of(tmp_path, model=model, model_init=None)
    runs = compare_optimizers(trainer, ["soaphess:learning_rate=0.01", "sgdhess:learning_rate=0.01"], seeds=[1, 2])
    for run in runs["runs"]:
        own = {"optim": run["arm"].split(":")[0], "learning_rate": 0.01, "seed": run["seed"]}
        expected = alone(tmp_path, model=with_running_statistics(), model_init=None, **own)
        assert run["eval_loss"] == pytest.approx(expected["eval_loss"], abs=1e-5)
    torch.testing.assert_close(model.state_dict(), with_running_statistics().state_dict(), rtol=0, atol=0)
    assert trainer.model is model and trainer.model_init is None and not model.classifier.training


def test_a_search_starts_from_the_trainers_rate_where_that_suits(tmp_path):
    trainer = trainer_of(tmp_path, settings={"optim": "adamw", "learning_rate": 0.002, "max_steps": 1})
    runs = compare_optimizers(trainer, ["adamw", "soaphess", "nesterov"], seeds=[0], tries=1)["runs"]
    assert [run["learning_rate"] for run in runs[:3]] == [0.002, 0.002, 0.01]


class Counting(TrainerCallback):
    runs, fails_at = 0, None

    def on_train_begin(self, *_, **__):
        self.runs += 1
        if self.runs == self.fails_at:
            raise KeyboardInterrupt


def test_it_resumes_and_leaves_the_trainer_as_it_was(tmp_path):
    settings = {"eval_strategy": "epoch", "metric_for_best_model": "accuracy", "learning_rate": 0.03}
    trainer = trainer_of(
        tmp_path / "own", settings=settings, callbacks=[counter := Counting(), EarlyStoppingCallback()]
    )
    trainer.train()
    args, fields, trained = trainer.args, copy.copy(vars(trainer.args)), weights(trainer.model)
    callbacks, arms = (
        list(trainer.callback_handler.callbacks),
        ["nesterov:learning_rate=0.1", "adamw:learning_rate=1e30"],
    )
    counter.runs, counter.fails_at = 0, 4  # each call begins with a run of two steps
    with pytest.raises(KeyboardInterrupt):
        compare_optimizers(trainer, arms, seeds=[0, 1], output_dir=tmp_path / "other")
    runs = compare_optimizers(trainer, arms, seeds=[0, 1], output_dir=tmp_path / "other")["runs"]
    assert counter.runs == 7 and [run["diverged"] for run in runs] == [False, False, True, True]
    assert trainer.args is args and vars(args) == fields and trainer.callback_handler.callbacks == callbacks
    assert torch.equal(weights(trainer.model), trained) and not list((tmp_path / "own").iterdir())
    trainer.train()
    assert torch.equal(weights(trainer.model), trained)

    trainer.train_dataset = DATA[:16]
    with pytest.raises(UsageError, match="another comparison"):
        compare_optimizers(trainer, arms, output_dir=tmp_path / "other")


def shifted():
    (model := fresh()).classifier.bias.data += 1e-3
    return model


def adapted_with(**options):
    return lambda: get_peft_model(fresh(), LoraConfig(r=2, task_type="SEQ_CLS", **options))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (fresh, shifted),
        (fresh, lambda: zoo._bert(0.2).double()),
        (adapted_with(lora_alpha=2), adapted_with(lora_alpha=4)),
        (adapted_with(target_modules=["query", "key"]), adapted_with(target_modules=["query", "value"])),
    ],
    ids=["weights", "dropout", "alpha", "targets"],
)
def test_a_folder_does_not_answer_for_another_checkpoint_or_adapter(first, second, tmp_path):
    def compare(model_init):
        trainer = trainer_of(tmp_path, model_init=model_init, settings={"max_steps": 1})
        return compare_optimizers(trainer, ["adamw:learning_rate=0.01"], seeds=[0])["runs"]

    assert compare(first) == compare(first)
    with pytest.raises(UsageError, match="another checkpoint or adapter"):
        compare(second)


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_a_folder_does_not_answer_for_other_data(split, tmp_path):
    def compare(train, validation, test):
        trainer = trainer_of(tmp_path, settings={"max_steps": 1}, train_dataset=train, eval_dataset=validation)
        return compare_optimizers(trainer, ["adamw:learning_rate=0.01"], seeds=[0], test_dataset=test)["runs"]

    splits = dict.fromkeys(("train", "validation", "test"), DATA)
    assert compare(**splits) == compare(**copy.deepcopy(splits))
    with pytest.raises(UsageError, match=rf"other data \({split}\)"):
        compare(**splits | {split: [*DATA[:-1], DATA[-1] | {"input_ids": DATA[0]["input_ids"]}]})


@pytest.mark.parametrize("name", ["results.json", "settings.json"])
def test_a_users_file_is_not_replaced(name, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(UsageError, match=f"holds {name}"):
        compare_optimizers(trainer_of(tmp_path), ["adamw"])
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.parametrize(
    ("arguments", "shared", "option"),
    [
        (TrainingArguments, {}, {"rank": 2}),
        (SGDHessTrainingArguments, {"optim": "soaphess", "optim_args": "correction=0.9"}, {"correction": 0}),
        (SGDHessTrainingArguments, {"optim": "soaphess", "momentum": 0.9}, {"adam_beta1": 0.5}),
    ],
)
def test_an_arms_option_wins(arguments, shared, option, tmp_path):
    settings = {"learning_rate": 0.01, "max_side": 0, **option}
    arm = "soaphess:" + ",".join(f"{key}={value}" for key, value in settings.items())
    trainer = trainer_of(tmp_path, arguments=arguments, settings=shared, optim="soaphess")
    (run,) = compare_optimizers(trainer, [arm], seeds=[0])["runs"]
    assert run["eval_loss"] == round(alone(tmp_path, optim="soaphess", seed=0, **settings)["eval_loss"], 5)


def test_a_folder_of_an_earlier_release_opens_and_its_runs_are_kept_but_not_trusted(tmp_path):
    trainer = trainer_of(tmp_path, settings={"max_steps": 1})
    arms = ["adamw:learning_rate=0.01"]
    (run,) = compare_optimizers(trainer, arms, seeds=[0])["runs"]
    settings = json.loads((tmp_path / "settings.json").read_text())["settings"]
    del settings["fingerprints"], settings["data"], settings["behaviour"], settings["flags"]["rank"]
    settings["flags"] |= {"adam_beta1": 0.9, "adam_beta2": 0.999}
    (tmp_path / "settings.json").write_text(json.dumps({"format_version": 1, "settings": settings}))
    (path,) = tmp_path.glob("runs/*")
    stored = json.loads(path.read_text())
    stored["result"]["eval_loss"] = 0.001
    old = path.rename(path.with_stem(Trial("", "", stored["settings"]).key()))
    old.write_text(json.dumps(stored))
    assert compare_optimizers(trainer, arms, seeds=[0])["runs"][0]["eval_loss"] == run["eval_loss"] and old.exists()


def relabelling(offset):
    def collate(rows):
        batch = default_data_collator(rows)
        return batch | {"labels": (batch["labels"] + offset) % 3}

    return {"data_collator": collate}


def weighting(weight):
    class Weighted(SGDHessTrainer):
        def compute_loss(self, model, *args, **kwargs):
            result = super().compute_loss(model, *args, **kwargs)
            return result * weight if model.training else result

    return {"kind": Weighted}


class LateChange(SGDHessTrainer):
    def compute_loss(self, model, *args, **kwargs):
        result = super().compute_loss(model, *args, **kwargs)
        return 0 * result if model.training and self.state.global_step > 2 else result


def long_data(label):
    return {"train_dataset": [*DATA[:4], DATA[4] | {"labels": label}, *DATA[5:32]]}


def stream(label):
    class Rows(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter([*DATA[:31], DATA[31] | {"labels": label}])

    return {"train_dataset": Rows()}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (relabelling(0), relabelling(1)),
        (weighting(1), weighting(3)),
        ({}, {"kind": type("SGDHessTrainer", (LateChange,), {})}),
        (long_data(0), long_data(1)),
        (stream(0), stream(1)),
    ],
    ids=["collator", "loss", "code", "beyond the sample", "beyond the start of a stream"],
)
def test_a_run_is_not_reused_after_a_change_that_no_setting_shows(first, second, tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "MOST_EXAMPLES", 2)

    def loss(folder, options):
        trainer = trainer_of(tmp_path / folder, settings={"max_steps": 4}, **options)
        return compare_optimizers(trainer, ["sgd:learning_rate=0.1"], seeds=[0])["runs"][0]["eval_loss"]

    assert loss("used", first) != loss("used", second) == loss("new", second)


def test_a_models_folder_is_told_by_its_content(tmp_path):
    def digest(model):
        model.save_pretrained(tmp_path)
        return of_checkpoint({"model_name_or_path": str(tmp_path)})

    assert digest(zoo.build("bert")) == digest(zoo.build("bert")) != digest(zoo.build("bert").float())


class OwnOptimizer(SGDHessMixin, Trainer):
    def create_optimizer(self, *_):
        self.optimizer = torch.optim.RMSprop(self.model.parameters())
        return self.optimizer


@pytest.mark.parametrize(
    ("options", "arms", "message"),
    [
        (
            {"model_init": None, "model": fresh(), "optimizers": (torch.optim.SGD(fresh().parameters()), None)},
            ["sgd"],
            "without optimizers",
        ),
        ({"eval_dataset": None}, ["sgd"], "eval_dataset"),
        ({"eval_dataset": []}, ["sgd"], "eval_dataset"),
        ({"eval_dataset": {"a": DATA, "b": DATA}}, ["sgd"], "several evaluation sets"),
        ({"eval_dataset": [{"input_ids": DATA[0]["input_ids"]}]}, ["sgd"], "Add labels"),
        ({"kind": Trainer, "arguments": TrainingArguments}, ["sgd"], "SGDHessMixin, Trainer"),
        ({"optimizer_cls_and_kwargs": (torch.optim.SGD, {})}, ["sgd"], "optimizer_cls_and_kwargs"),
        ({"kind": OwnOptimizer}, ["adamw"], "built RMSprop"),
        ({}, ["sgd", "adamw:label_smoothing_factor=0.1"], "cannot differ"),
        ({}, ["sgd", "soaphess:max_side=-1"], "max_side"),
        ({}, ["sgd", "adamw:rank=4"], "adamw has no such option"),
        ({}, ["sgd", "adamw:time_of=sgd,max_steps=3"], "the comparison sets it"),
        ({}, ["adamw:start_rate=auto"], "Add one"),
        ({}, [], "at least one arm"),
    ],
)
def test_a_mistake_is_named_before_any_run_ends(tmp_path, options, arms, message):
    with pytest.raises(UsageError, match=message):
        compare_optimizers(trainer_of(tmp_path, **options), arms)
    assert not list(tmp_path.glob("runs/*"))


def test_a_search_from_the_argument_classs_default_has_fixed_learning_rates_and_an_arm_can_have_auto(tmp_path):
    data, args = zoo.examples("bert", 16), TrainingArguments(**QUIET, max_steps=2)
    trainer = SGDHessTrainer(zoo.build("bert"), args, train_dataset=data, eval_dataset=data, optim="adamw")
    arms = ["soaphess", "soaphess:learning_rate=5e-5", "soaphess:learning_rate=auto"]
    runs = compare_optimizers(trainer, arms, seeds=[0], tries=1, evaluations=1, output_dir=tmp_path)["runs"]
    losses = {run["arm"]: run["eval_loss"] for run in runs if run["learning_rate"] in (5e-5, "auto")}
    assert losses[arms[0]] == losses[arms[1]] != losses[arms[2]]
    assert "| auto (0." in (tmp_path / "results.md").read_text()
