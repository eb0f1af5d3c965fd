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

_LEAST_GAIN = 0.02  # of the untrained model's loss. A classifier at chance gains about half of that


def ranked(runs: Runs) -> dict[str, Runs]:
    """The arms' final runs, best first. An arm that diverged on some seed comes after those that never did."""

    def place(item: tuple[str, Runs]) -> tuple[float, float]:
        losses = _losses(item[1])
        return 1 - len(losses) / len(item[1]), mean(losses) if losses else math.inf

    return dict(sorted(finals_by_arm(runs).items(), key=place))


def untrained_loss(runs: Runs) -> float | None:
    """The mean validation loss before the first step of the final runs."""
    starts = [x["eval_loss"] for run in runs if run["stage"] == "final" for x in run["curve"][:1] if x["step"] == 0]
    return round(mean(starts), 5) if starts else None


def judged(runs: Runs, factors: Sequence[Factor] = (), arms: Sequence[str] = ()) -> tuple[str | None, str]:
    """Return the winner, if one can be named, and the verdict. `arms` are those that were to run.

    Arms that only lengthen another with `length` are there to give the factors, and cannot win.
    """
    longer = {arm for factor in factors for arm in factor.baseline_arms[1:] if sets(arm, "length")}
    competing = [run for run in runs if run["arm"] not in longer]
    if doubt := _doubt(runs, competing, arms):
        return None, f"No winner can be named: {doubt}"
    winner = next(iter(ranked(competing)))
    return winner, " ".join([_ranking(competing), *(_catching_up(x) for x in factors if x.arm == winner)])


def _doubt(runs: Runs, competing: Runs, arms: Sequence[str]) -> str | None:
    finals, start, reasons = finals_by_arm(runs), untrained_loss(runs), []
    if missing := [code(arm) for arm in arms if arm not in finals]:
        return f"time ran out before {', '.join(missing)} had a run. Repeat the comparison, and it continues."
    if not (losses := _losses(next(iter(ranked(competing).values())))):
        return "every run diverged. Lower the arms' start_rate or learning_rate."
    if start is not None and start - mean(losses) < _LEAST_GAIN * abs(start):
        reasons.append(
            f"nothing was learnt. The best validation loss is {mean(losses):.4g}, and the untrained model has "
            f"{start:.4g}. Train for longer, or check the labels."
        )
    if edges := [code(arm) for arm in finals if _is_at_edge(runs, arm)]:
        reasons.append(
            f"the best learning rate of {', '.join(edges)} lies at the edge of those tried, so a better one may "
            "exist. Repeat the comparison with more tries, and it continues."
        )
    return " Also, ".join(reasons) or None


def _is_at_edge(runs: Runs, arm: str) -> bool:
    return bool(losses := losses_by_rate(runs, arm)) and is_at_edge(losses)


def _catching_up(factor: Factor) -> str:
    time = "" if factor.time is None else f" and {factor.format(factor.time)} times the time"
    return f"To reach that loss, {code(factor.baseline)} needs {factor.format(factor.steps)} times the steps{time}."


def _ranking(runs: Runs) -> str:
    finished = [(arm, finals) for arm, finals in ranked(runs).items() if _losses(finals)]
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
        at_edge = _is_at_edge(runs, arm)
        any_edge |= at_edge
        diverged = len(finals) - len(finished)
        seeds = f"{len(finals)}, {diverged} diverged" if diverged else str(len(finals))
        cells = [_mean_and_spread([run.get(key) for run in finished], places) for key, (_, places) in columns.items()]
        rate = shown_rate(finals[0]["learning_rate"], 3) + (" †" if at_edge else "")
        rate += f" ({finals[0]['peak_learning_rate']:.2g})" if "peak_learning_rate" in finals[0] else ""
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
