"""The opening sentence, and which arms each plot shows."""

import pytest
from matplotlib.figure import Figure

from hf_sgdhess.compare.plots import write_plots
from hf_sgdhess.compare.report import judged


def runs_of(losses_by_arm, stages=("final",)):
    return [
        {
            "arm": arm,
            "stage": stage,
            "learning_rate": 0.1,
            "seconds": len(arm),
            "diverged": loss is None,
            "eval_loss": loss,
            "curve": [{"step": step, "seconds": step / 2, "eval_loss": (loss or 9) + 2 - step} for step in (0, 1, 2)],
        }
        for arm, losses in losses_by_arm.items()
        for loss in losses
        for stage in stages
    ]


@pytest.mark.parametrize(
    ("losses", "words"),
    [
        (
            {"a": [5, 6, 7], "bb": [1, 2, 3], "c": [8, 8, 8]},
            "`bb` won, with a validation loss of 2, 4 below that of `a`, which is more than the seeds differ (twice "
            "their deviation is 2). It took 2.00 times as long.",
        ),
        ({"a": [1, 2, 3], "b": [3.5, 3.5, 3.5]}, "1.5 below that of `b`, but that is no more than the seeds differ"),
        ({"a": [1], "b": [2, 3]}, "one seed cannot tell"),
        ({"a": [1, None], "b": [2, 3]}, "`b` won, with a validation loss of 2.5: every other arm diverged"),
        ({"a": [None], "b": [2]}, "no other arm finished"),
        ({"a": [None]}, "No winner can be named: every run diverged"),
    ],
)
def test_the_verdict(losses, words):
    assert words in judged(runs_of(losses))[1]


@pytest.mark.parametrize(("best", "winner"), [(0.01, None), (0.1, "a"), (1, None)])
def test_no_winner_is_named_while_a_best_learning_rate_is_at_the_edge(best, winner):
    (run,) = runs_of({"b": [2]}, ["search"])
    searched = [run | {"learning_rate": rate, "eval_loss": 2 if rate == best else 3} for rate in (0.01, 0.1, 1)]
    named, verdict = judged(searched + runs_of({"a": [1], "b": [2]}))
    assert named == winner and ("`b` lies at the edge" in verdict) == (winner is None)


@pytest.mark.parametrize(("loss", "winner"), [(4.5, None), (4.3, None), (4.1, "a")])
def test_no_winner_is_named_among_arms_at_chance(loss, winner):
    runs = [run | {"curve": [{"step": 0, "eval_loss": 4.35}]} for run in runs_of({"a": [loss], "b": [4.6]})]
    named, verdict = judged(runs)
    assert named == winner and ("the untrained model has 4.35" in verdict) == (winner is None)


@pytest.fixture
def legends(monkeypatch):
    found = {}

    def keep(figure, path, **_):
        found[path.stem] = [axes.get_legend_handles_labels()[1] for axes in figure.axes]

    monkeypatch.setattr(Figure, "savefig", keep)
    return found


def test_longer_arms_stay_out_of_the_step_plot_and_fixed_rates_out_of_that_of_the_search(tmp_path, legends):
    searched = ["sgdhess", "adamw:time_of=sgdhess"]
    write_plots(runs_of({arm: [1] for arm in searched}, ("search", "final")) + runs_of({"present": [2]}), tmp_path)
    assert legends["loss_by_step"] == [["sgdhess", "present"]] and legends["rate_sensitivity"] == [searched]
    assert legends["loss_by_time"] == [[*searched, "present"]]


def test_a_dozen_arms_are_shown_a_few_at_a_time_beside_the_best(tmp_path, legends):
    write_plots(runs_of({arm: [ord(arm)] for arm in "lkjihgfedcba"}, ("search", "final")), tmp_path)
    assert [["".join(panel) for panel in plot] for plot in legends.values()] == [["abcde", "afghi", "ajkl"]] * 3
