"""The rate search and the report, on a loss whose best rate is known."""

import math

import pytest

from hf_sgdhess import UsageError
from hf_sgdhess.compare.arms import ARMS, parse_arms
from hf_sgdhess.compare.plan import CompareArguments
from hf_sgdhess.compare.report import markdown_table
from hf_sgdhess.compare.study import Study
from hf_sgdhess.tasks.recipes import TASKS, Recipe, build_settings, training_flags

TASK = TASKS["image"]


class Bowl:
    """Stands in for the runner: the loss is least at a rate of 0.9, and SGDHess takes three times as long."""

    def run(self, heading, trials):
        runs = []
        for trial in trials:
            rate, seed, steps = (trial.values[key] for key in ("learning_rate", "seed", "max_steps"))
            loss = None if rate > 5 else abs(math.log(rate / 0.9)) + seed
            seconds = steps * (3 if trial.values["optim"] == "sgdhess" else 1)
            place = {"arm": trial.arm, "stage": trial.stage, "seed": seed, "learning_rate": rate}
            runs.append({**place, "steps": steps, "seconds": seconds, "eval_loss": loss, "diverged": loss is None})
        return runs


def study(*specs, flags=None, **plan):
    arms = parse_arms(list(specs), training_flags(TASK))
    return Study(Recipe({"max_steps": 10}, {}), flags or {}, arms, CompareArguments(**plan))


def rates(runs, arm, stage):
    return [run["learning_rate"] for run in runs if (run["arm"], run["stage"]) == (arm, stage)]


def test_the_grid_grows_until_no_best_rate_is_at_its_edge_with_as_many_tries_for_all():
    low, high, right = (f"sgd:start_rate={rate}" for rate in (0.1, 24.3, 0.9))
    runs = study(low, high, right, tries=3, extra_tries=9).run(Bowl())
    assert rates(runs, low, "search")[:4] == [0.1, 0.3, 0.9, 2.7]
    assert rates(runs, high, "search") == [24.3, 8.1, 2.7, 0.9, 0.3]
    for arm in (low, high, right):
        assert len(set(rates(runs, arm, "search"))) == 5
        assert rates(runs, arm, "final") == [0.9] * 3


def test_time_of_gives_a_cheap_arm_more_steps():
    runs = study("sgdhess", "nesterov:time_of=sgdhess").run(Bowl())
    assert {(run["arm"], run["steps"]) for run in runs} == {("sgdhess", 10), ("nesterov:time_of=sgdhess", 30)}


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        ({"max_steps": 10, "num_train_epochs": 2}, {"max_steps": 15, "num_train_epochs": 2}),
        ({"num_train_epochs": 2}, {"max_steps": None, "num_train_epochs": 3}),
        ({}, {"max_steps": None, "num_train_epochs": 4.5}),
    ],
)
def test_length_multiplies_the_steps_or_else_the_epochs(recipe, expected):
    (arm,) = parse_arms(["adamw:length=1.5"], training_flags(TASK))
    values = Study(Recipe(recipe, {}), {}, [arm], CompareArguments()).values(arm)
    assert {key: values.get(key) for key in expected} == expected


class Disturbed(Bowl):
    """Something else has the machine during one of SGDHess's runs and one of Nesterov's."""

    def run(self, heading, trials):
        runs = super().run(heading, trials)
        for run in runs:
            run["seconds"] *= {("sgdhess", 0.1): 5, ("nesterov", 0.3): 2}.get(
                (run["arm"].split(":")[0], run["learning_rate"]), 1
            )
        return runs


def test_one_slow_run_does_not_change_the_steps_that_time_of_gives():
    plan = study("sgdhess", "nesterov:time_of=sgdhess", flags={"learning_rate": 0.1})
    assert {run["steps"] for run in plan.run(Disturbed())} == {10, 30}


def test_time_of_needs_one_run_that_does_not_diverge():
    arms = ("sgdhess", "nesterov:time_of=sgdhess")
    assert {run["steps"] for run in study(*arms, flags={"learning_rate": 9}).run(Bowl())} == {10, 30}
    with pytest.raises(UsageError, match="Lower its start_rate"):
        study(*arms, flags={"learning_rate": 900}).run(Bowl())


def test_the_final_runs_go_seed_by_seed():
    order = []

    class Recording(Bowl):
        def run(self, heading, trials):
            order.extend((trial.arm, trial.values["seed"]) for trial in trials if trial.stage == "final")
            return super().run(heading, trials)

    study("sgd", "adam:seed_count=1", "nadam", seeds=[7, 3]).run(Recording())
    assert order == [("sgd", 7), ("adam:seed_count=1", 7), ("nadam", 7), ("sgd", 3), ("nadam", 3)]


def test_the_table_has_mean_and_deviation_and_marks_edges_and_divergence():
    runs = study("sgd:start_rate=0.3", "adam:learning_rate=9,seed_count=2", tries=2, extra_tries=0).run(Bowl())
    lines = markdown_table(runs, "accuracy").splitlines()
    assert lines[2].startswith("| `sgd:start_rate=0.3` | 0.9 † | 10 | 3 | 1.000 ± 1.000 |")
    assert lines[3].startswith("| `adam:learning_rate=9,seed_count=2` | 9 | 10 | 2, 2 diverged | – |")


@pytest.mark.filterwarnings("error:optim=")
def test_every_arm_has_valid_settings_and_shared_options_go_to_those_that_take_them():
    plan = study(*ARMS, flags={"correction": 0.5})
    args = {arm.label: build_settings(TASK, plan.values(arm)).training for arm in plan.arms}
    assert (args["sgd"].momentum, args["sgd"].correction, args["adamhess"].correction) == (0.9, None, 0.5)
    assert (args["sgdhess"].hvp, args["sgdhess_extrapolate"].hvp) == (None, "extrapolate")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("nestrov", "Did you mean 'nesterov'"),
        ("sgd:momentun=1", "momentum"),
        ("sgd:time_of=adam", "another arm"),
        ("sgd:length=0", "length"),
        ("sgd:length=2,time_of=adam", "Remove one"),
    ],
)
def test_a_bad_arm_is_named(spec, message):
    with pytest.raises(UsageError, match=message):
        study(spec)
