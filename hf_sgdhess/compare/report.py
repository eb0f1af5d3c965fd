"""The text of a comparison's report: the verdict and the table."""

import math
import statistics
from collections.abc import Sequence
from statistics import mean, stdev
from typing import Any

from hf_sgdhess.compare.arms import sets
from hf_sgdhess.compare.factors import Factor
from hf_sgdhess.compare.results import Runs, finals_by_arm, losses_by_rate, shown_rate
from hf_sgdhess.compare.search import is_at_edge
from hf_sgdhess.utils import markdown
from hf_sgdhess.utils.markdown import code


def ranked(runs: Runs) -> dict[str, Runs]:
    """The arms' final runs, best first. An arm that diverged on some seed comes after those that never did."""

    def place(item: tuple[str, Runs]) -> tuple[float, float]:
        losses = _losses(item[1])
        return 1 - len(losses) / len(item[1]), mean(losses) if losses else math.inf

    return dict(sorted(finals_by_arm(runs).items(), key=place))


def verdict(runs: Runs, factors: Sequence[Factor] = ()) -> str:
    """Arms that only lengthen another with `length` are there to give the factors, and cannot win."""
    longer = {arm for factor in factors for arm in factor.baseline_arms[1:] if sets(arm, "length")}
    competing = [run for run in runs if run["arm"] not in longer]
    winner = next(iter(ranked(competing)))
    return " ".join([_ranking(competing), *(_catching_up(factor) for factor in factors if factor.arm == winner)])


def _catching_up(factor: Factor) -> str:
    time = "" if factor.time is None else f" and {factor.format(factor.time)} times the time"
    return f"To reach that loss, {code(factor.baseline)} needs {factor.format(factor.steps)} times the steps{time}."


def _ranking(runs: Runs) -> str:
    finished = [(arm, finals) for arm, finals in ranked(runs).items() if _losses(finals)]
    if not finished:
        return "No arm won: every run diverged."
    winner, best = finished[0]
    opening = f"{code(winner)} won, with a validation loss of {mean(_losses(best)):.4g}"
    if len(finished) == 1:
        return f"{opening}: no other arm finished a run."
    second, following = finished[1]
    if len(_losses(following)) / len(following) < len(_losses(best)) / len(best):
        return f"{opening}: every other arm diverged on more of its seeds."
    gap = mean(_losses(following)) - mean(_losses(best))
    lead = f"{opening}, {gap:.2g} below that of {code(second)}"
    if min(len(_losses(best)), len(_losses(following))) < 2:
        return f"{lead}, but one seed cannot tell whether that is more than seeds differ.{_costs(best, following)}"
    spread = 2 * max(stdev(_losses(best)), stdev(_losses(following)))
    judgement = "which is more" if gap > spread else "but that is no more"
    return (
        f"{lead}, {judgement} than the seeds differ (twice their deviation is {spread:.2g}).{_costs(best, following)}"
    )


def _losses(finals: Runs) -> list[float]:
    return [run["eval_loss"] for run in finals if not run["diverged"]]


def _costs(best: Runs, following: Runs) -> str:
    ours, theirs = (mean(run["seconds"] for run in finals if not run["diverged"]) for finals in (best, following))
    return f" It took {ours / theirs:.2f} times as long." if theirs else ""


def markdown_table(runs: Runs, metric: str | None) -> str:
    digits = 2 if metric == "bleu" else 3
    columns = {"eval_loss": ("validation loss", 3)}
    if metric is not None:
        columns[f"eval_{metric}"] = (f"validation {metric}", digits)
    for name, places in (("loss", 3), (metric, digits)):
        if any(f"predict_{name}" in run for run in runs):
            columns[f"predict_{name}"] = (f"test {name}", places)
    columns |= {"seconds": ("seconds", 0), "peak_memory_mib": ("peak MiB", 0)}
    header, rows = ["arm", "learning rate", "steps", "seeds", *(title for title, _ in columns.values())], []
    any_edge = False
    for arm, finals in finals_by_arm(runs).items():
        finished = [run for run in finals if not run["diverged"]]
        at_edge = bool(losses := losses_by_rate(runs, arm)) and is_at_edge(losses)
        any_edge |= at_edge
        diverged = len(finals) - len(finished)
        seeds = f"{len(finals)}, {diverged} diverged" if diverged else str(len(finals))
        cells = [_mean_and_spread([run.get(key) for run in finished], places) for key, (_, places) in columns.items()]
        rate = shown_rate(finals[0]["learning_rate"], 3) + (" †" if at_edge else "")
        rows.append([markdown.code(arm), rate, str(max(run["steps"] for run in finals)), seeds, *cells])
    note = "Mean ± standard deviation over the seeds that did not diverge. Seconds leave out evaluation."
    if any_edge:
        note += " † The best learning rate lies at the edge of those tried, so a better one may exist."
    return f"{markdown.table(header, rows)}\n{note}\n"


def _mean_and_spread(values: list[Any], places: int) -> str:
    if not (known := [value for value in values if value is not None]):
        return "–"
    spread = f" ± {statistics.stdev(known):.{places}f}" if len(known) > 1 and places else ""
    return f"{statistics.mean(known):.{places}f}{spread}"
