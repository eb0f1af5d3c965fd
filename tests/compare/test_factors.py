"""The steps and time that a baseline needs to reach an arm's loss, on losses that follow a known law."""

import math

import pytest

from hf_sgdhess.compare.arms import parse_arms
from hf_sgdhess.compare.factors import catch_up_factors, factor_table
from hf_sgdhess.compare.report import judged
from hf_sgdhess.tasks.recipes import TASKS, training_flags


def adamw_loss(steps):
    return 9 - math.log(steps)


def compared(outcomes):
    """From each arm's steps, seconds a step and mean loss. One of its three seeds ran on a busy machine."""
    runs = [
        {
            "arm": arm,
            "stage": "final",
            "steps": steps,
            "seconds": steps * pace * slowdown,
            "diverged": loss is None,
            "curve": [],
            "eval_loss": None if loss is None else loss + offset,
        }
        for arm, (steps, pace, loss) in outcomes.items()
        for offset, slowdown in ((-0.01, 1), (0, 7), (0.01, 1))
    ]
    return runs, catch_up_factors(runs, parse_arms(list(outcomes), training_flags(TASKS["image"])))


ADAMW = {
    arm: (steps, 1, adamw_loss(steps))
    for arm, steps in (("adamw:length=2", 200), ("adamw", 100), ("adamw:length=1.5", 150))
}


@pytest.mark.parametrize(
    ("equivalent_steps", "bound", "steps"),
    [(120, "about", 1.2), (175, "about", 1.75), (300, "more than", 2), (60, "at most", 1)],
)
def test_the_factor_is_where_the_baseline_reaches_the_loss(equivalent_steps, bound, steps):
    _, (factor,) = compared({"soaphess": (100, 1.25, adamw_loss(equivalent_steps)), **ADAMW})
    assert factor[:3] == ("soaphess", "adamw", bound)
    assert (factor.steps, factor.time) == pytest.approx((steps, steps / 1.25))


def test_a_longer_run_that_is_worse_does_not_hide_where_the_loss_was_first_reached():
    _, (factor,) = compared({"soaphess": (100, 1, adamw_loss(120)), **ADAMW, "adamw:length=2": (200, 1, 9)})
    assert factor.steps == pytest.approx(1.2)


def test_only_arms_with_the_same_settings_are_one_baseline_and_its_best_learning_rate_counts():
    others = {"adamw:adam_beta2=0.9,length=3": (300, 1, adamw_loss(110)), "adamw:learning_rate=1": (100, 1, 8)}
    _, factors = compared({"soaphess": (100, 1, adamw_loss(120)), "muon": (100, 1, None), **ADAMW, **others})
    assert {factor.arm: factor.steps for factor in factors} == pytest.approx(
        {"soaphess": 1.2, "adamw:adam_beta2=0.9,length=3": 110 / 300}, abs=1e-3
    )


def test_one_length_gives_no_factor():
    _, factors = compared({"soaphess": (100, 1, 1), "adamw": (100, 1, 2), "adamw:length=2": (200, 1, None)})
    assert factors == [] and factor_table(factors) == ""


def test_the_report_gives_the_factors_and_a_lengthened_arm_does_not_win():
    runs, factors = compared({"soaphess": (100, 1.25, adamw_loss(120)), "muon": (100, 1, 9), **ADAMW})
    assert judged(runs, factors)[1].startswith("`soaphess` won")
    assert judged(runs, factors)[1].endswith("`adamw` needs 1.20 times the steps and 0.96 times the time.")
    assert "| `muon` | `adamw` | at most 1.00 | at most 1.00 |" in factor_table(factors)


def test_a_flag_whose_name_ends_in_length_does_not_make_a_lengthened_arm():
    arms = ["adamw:max_source_length=9,max_steps=100", "adamw:max_source_length=9,max_steps=200"]
    runs, _ = compared({"soaphess": (100, 1, 2), "adamw": (100, 1, 3), "adamw:max_steps=200": (200, 1, 1)})
    renamed = dict(zip(("adamw", "adamw:max_steps=200"), arms, strict=True))
    runs = [run | {"arm": renamed.get(run["arm"], run["arm"])} for run in runs]
    factors = catch_up_factors(runs, parse_arms(["soaphess", *arms], training_flags(TASKS["translation"])))
    assert factors and judged(runs, factors)[1].startswith(f"`{arms[1]}` won")
