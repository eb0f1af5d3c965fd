"""The Markdown table of a comparison."""

import statistics
from typing import Any

from hf_sgdhess import markdown
from hf_sgdhess.compare.search import is_at_edge
from hf_sgdhess.compare.study import losses_by_rate

Runs = list[dict[str, Any]]


def finals_by_arm(runs: Runs) -> dict[str, Runs]:
    arms: dict[str, Runs] = {}
    for run in runs:
        if run["stage"] == "final":
            arms.setdefault(run["arm"], []).append(run)
    return arms


def markdown_table(runs: Runs, metric: str | None) -> str:
    digits = 2 if metric == "bleu" else 3
    columns = {"eval_loss": ("validation loss", 3)}
    if metric is not None:
        columns[f"eval_{metric}"] = (f"validation {metric}", digits)
    for name, places in (("loss", 3), (metric, digits)):
        if any(f"predict_{name}" in run for run in runs):
            columns[f"predict_{name}"] = (f"test {name}", places)
    columns |= {"seconds": ("seconds", 0), "peak_memory_mib": ("peak MiB", 0)}
    header, rows = ["arm", "rate", "steps", "seeds", *(title for title, _ in columns.values())], []
    any_edge = False
    for arm, finals in finals_by_arm(runs).items():
        finished = [run for run in finals if not run["diverged"]]
        at_edge = bool(losses := losses_by_rate(runs, arm)) and is_at_edge(losses)
        any_edge |= at_edge
        diverged = len(finals) - len(finished)
        seeds = f"{len(finals)}, {diverged} diverged" if diverged else str(len(finals))
        cells = [_mean_and_spread([run.get(key) for run in finished], places) for key, (_, places) in columns.items()]
        rate = f"{finals[0]['learning_rate']:.3g}{' †' if at_edge else ''}"
        rows.append([markdown.code(arm), rate, str(max(run["steps"] for run in finals)), seeds, *cells])
    note = "Mean ± standard deviation over the seeds that did not diverge. Seconds leave out evaluation."
    if any_edge:
        note += " † The best rate lies at the edge of those tried, so a better one may exist."
    return f"{markdown.table(header, rows)}\n{note}\n"


def _mean_and_spread(values: list[Any], places: int) -> str:
    if not (known := [value for value in values if value is not None]):
        return "–"
    spread = f" ± {statistics.stdev(known):.{places}f}" if len(known) > 1 and places else ""
    return f"{statistics.mean(known):.{places}f}{spread}"
