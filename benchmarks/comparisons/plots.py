"""The plots of docs/results.md, from the stored measurements."""

import math
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.comparisons import records
from benchmarks.comparisons.tasks import MAIN_TASKS, TASKS

_STYLES: dict[str, dict[str, str]] = {
    "soaphess": {"label": "SOAPHess", "color": "tab:red", "marker": "D"},
    "adamw": {"label": "AdamW", "color": "black", "marker": "o"},
    "muon": {"label": "Muon", "color": "tab:blue", "marker": "s"},
}


def write_plots() -> None:
    lora_tasks = [name for name in MAIN_TASKS if name.endswith("lora")]
    _write("lora_by_time", lora_tasks, _draw_by_time, "training time, in multiples of AdamW's shortest run")
    swept_tasks = [name for name in TASKS if name in records.load("wider_learning_rates")]
    _write("learning_rates", swept_tasks, _draw_by_learning_rate, "peak learning rate")


def _write(file: str, names: Sequence[str], draw: Callable[[Axes, str], None], x_label: str) -> None:
    figure = Figure(figsize=(2 + 3 * len(names), 3.1), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        draw(axes, name)
        axes.set_title(TASKS[name].title, fontsize=10)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("final validation loss")
    figure.supxlabel(x_label, fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(records.FOLDER / f"{file}.png", dpi=100)


def _draw_by_time(axes: Axes, name: str) -> None:
    """Each point is the end of a whole run: the mean and the range over the seeds."""
    finals = records.finals(name)
    for optimizer, style in _STYLES.items():
        arms = [runs for arm, runs in finals.items() if arm == optimizer or arm.startswith(f"{optimizer}:length")]
        times = [records.run_time(name, optimizer, runs) for runs in arms]
        losses = [[run["eval_loss"] for run in runs] for runs in arms]
        axes.plot(times, list(map(records.mean_loss, arms)), **style)  # type: ignore[arg-type]
        axes.vlines(times, list(map(min, losses)), list(map(max, losses)), color=style["color"], linewidth=1)
    axes.axhline(records.mean_loss(finals["soaphess"]), color=_STYLES["soaphess"]["color"], linestyle=":")


def _draw_by_learning_rate(axes: Axes, name: str) -> None:
    """The first seed. Lines leave through the top where a run is far behind, or diverged."""
    wider = records.load("wider_learning_rates")[name]
    tried = {
        optimizer: records.searched_losses(name, optimizer)
        | {run["learning_rate"]: records.mean_loss([run]) for run in wider[optimizer]}
        for optimizer in _STYLES
    }
    best, adamws = min(min(losses.values()) for losses in tried.values()), min(tried["adamw"].values())
    top = adamws + 3 * (adamws - best)
    for optimizer, losses in tried.items():
        rates = sorted(losses)
        heights = [losses[rate] if math.isfinite(losses[rate]) else 10 * top for rate in rates]
        axes.plot(rates, heights, markersize=4, **_STYLES[optimizer])  # type: ignore[arg-type]
    axes.axhline(adamws, color=_STYLES["adamw"]["color"], linestyle=":")
    axes.set(xscale="log", ylim=(best - 0.05 * (top - best), top))
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
