"""Judges the stored runs of "auto" against the baselines, and writes the tables of docs/results.md."""

from collections import Counter
from dataclasses import dataclass

from benchmarks.jobs import runs
from benchmarks.jobs.catalog import FITTED, JOBS, UNSEEN
from benchmarks.jobs.runs import AUTO, CUSTOMARY, UNTRAINED, Result, Run, loss_of
from hf_sgdhess.compare.search import best_rate
from hf_sgdhess.utils.markdown import table

OPTIMIZERS = ("soaphess", "sgdhess", "adamhess")
GROUPS = {"unseen": UNSEEN, "fitted": FITTED}


@dataclass(frozen=True)
class Outcome:
    """One job's stored runs, as they bear on one optimizer with "auto". The first seed is the one that is judged."""

    results: dict[Run, Result]
    job: str
    optim: str

    def seeds(self, optim: str, rate: str) -> list[Result]:
        return [result for run, result in sorted(self.results.items(), key=str) if run[:3] == (self.job, optim, rate)]

    def best(self, optim: str) -> Result:
        return self.results[Run(self.job, optim, best_rate(runs.swept(self.results, self.job, optim)))]

    @property
    def auto(self) -> Result:
        return self.results[Run(self.job, self.optim, AUTO)]

    @property
    def customary(self) -> Result:
        return self.results[Run(self.job, "adamw", CUSTOMARY)]

    @property
    def spread(self) -> float:
        """How much seeds differ: the range of customary AdamW's losses."""
        losses = [loss_of(result) for result in self.seeds("adamw", CUSTOMARY)]
        return max(losses) - min(losses)

    def against(self, rival: Result) -> str:
        lead = loss_of(rival) - loss_of(self.auto)
        if abs(lead) <= self.spread:
            return "tied"
        return "won" if lead > 0 else "lost"

    @property
    def is_near_best(self) -> bool:
        """Whether "auto" is at least as good as the worse of half and twice the best fixed learning rate."""
        losses = runs.swept(self.results, self.job, self.optim)
        best = best_rate(losses)
        return loss_of(self.auto) <= max(losses[best / 2], losses[best * 2])


def outcomes(optim: str, group: str) -> list[Outcome]:
    results = runs.stored()
    return [Outcome(results, job, optim) for job in GROUPS[group] if Run(job, optim, AUTO) in results]


def summary() -> str:
    """How often "auto" won, tied and lost."""

    def counted(verdicts: list[str]) -> str:
        counts = Counter(verdicts)
        return f"{counts['won']} / {counts['tied']} / {counts['lost']}"

    rows = []
    for optim in OPTIMIZERS:
        for group in GROUPS:
            found = outcomes(optim, group)
            customary = counted([each.against(each.customary) for each in found])
            tuned = counted([each.against(each.best("adamw")) for each in found])
            near = f"{sum(each.is_near_best for each in found)} of {len(found)}"
            rows.append([f"`{optim}`", group, customary, tuned, near])
    return table(['"auto" with', "jobs", "against customary AdamW", "against tuned AdamW", "near its own best"], rows)


def details(group: str) -> str:
    """Each job's validation loss, with the users' metric in brackets."""

    def cell(result: Result) -> str:
        metric = f" ({result['metric']:.3g})" if "metric" in result else ""
        return f"{loss_of(result):.4g}{metric}"

    def of_auto(outcome: Outcome) -> str:
        return cell(outcome.auto) + ("" if outcome.is_near_best else " †")

    rows = []
    for ours, papers in zip(outcomes("soaphess", group), outcomes("sgdhess", group), strict=True):
        job = JOBS[ours.job]
        title = job.title if job.metric is None else f"{job.title} ({job.metric})"
        baselines = [ours.results[Run(ours.job, "adamw", UNTRAINED)], ours.customary, ours.best("adamw")]
        rows.append([title, *map(cell, baselines), of_auto(ours), of_auto(papers)])
    return table([f"{group} job", "untrained", "customary AdamW", "tuned AdamW", "`soaphess`", "`sgdhess`"], rows)


def all_tables() -> list[str]:
    return [summary(), *map(details, GROUPS)]
