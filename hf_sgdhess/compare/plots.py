"""The plots of a comparison: validation loss against steps, against time, and against the rate."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hf_sgdhess.compare.arms import ARMS
from hf_sgdhess.compare.study import losses_by_rate
from hf_sgdhess.compare.table import Runs, finals_by_arm
from hf_sgdhess.trainer.table import CHOICES

_COLOURS = [*colormaps["tab10"].colors, (0, 0, 0), *colormaps["Dark2"].colors]  # type: ignore[attr-defined]


def write_plots(runs: Runs, folder: Path) -> None:
    finals = finals_by_arm(runs)
    # The other arms sweep some option at a fixed rate, and would crowd the plots.
    arms = [arm for arm in finals if losses_by_rate(runs, arm) or "time_of" in arm] or list(finals)
    styles = _styles(arms)
    equal_steps = [arm for arm in arms if "time_of" not in arm] or arms  # the longer ones would squeeze the rest
    for key, name, label, shown in (
        ("step", "loss_by_step", "optimizer steps", equal_steps),
        ("seconds", "loss_by_time", "seconds of training", arms),
    ):
        axes = _axes(label, "Validation loss: mean and range over seeds, at the best rate")
        _draw_curves(axes, {arm: finals[arm] for arm in shown}, key, styles)
        _save(axes, folder / f"{name}.png")
    axes = _axes("learning rate", "Final validation loss by rate (× diverged or off the scale)")
    _draw_sensitivity(axes, runs, styles)
    _save(axes, folder / "rate_sensitivity.png")


def _styles(arms: list[str]) -> dict[str, dict[str, Any]]:
    """One colour for each optimizer. Ours are solid, baselines dashed, and a second arm of either dotted."""
    names = list(dict.fromkeys(arm.partition(":")[0] for arm in arms))
    styles, seen = {}, set()
    for index, arm in enumerate(arms):
        name = arm.partition(":")[0]
        colour = names.index(name) if "time_of" in arm or name not in seen else len(names) + index
        line = ":" if name in seen else "-" if CHOICES[ARMS[name]["optim"]].is_ours else "--"
        styles[arm] = {
            "color": _COLOURS[colour % len(_COLOURS)],
            "linestyle": line,
            "label": arm.replace(",", ",\n"),
            "marker": ".",
        }
        seen.add(name)
    return styles


def _draw_curves(axes: Axes, finals: dict[str, Runs], key: str, styles: dict[str, dict[str, Any]]) -> None:
    shown: list[float] = []
    for arm, runs in finals.items():
        curves = [run["curve"] for run in runs if not run["diverged"]]
        if not curves:
            axes.plot([], [], **{**styles[arm], "label": f"{arm} (diverged)"})
            continue
        places, losses = (
            np.array([[point[name] for point in curve] for curve in curves]) for name in (key, "eval_loss")
        )
        axes.plot(places.mean(0), losses.mean(0), **styles[arm])
        axes.fill_between(places.mean(0), losses.min(0), losses.max(0), color=styles[arm]["color"], alpha=0.12, lw=0)
        shown += losses.mean(0)[1:].tolist()
    if len(set(shown)) > 1:  # the loss at step 0 would flatten the rest
        _limit(axes, min(shown), float(np.quantile(shown, 0.95)))


def _draw_sensitivity(axes: Axes, runs: Runs, styles: dict[str, dict[str, Any]]) -> None:
    axes.set_xscale("log")
    tried = {arm: dict(sorted(losses_by_rate(runs, arm).items())) for arm in styles}
    finite = [loss for losses in tried.values() for loss in losses.values() if math.isfinite(loss)] or [0.0]
    top = min(max(finite), 2 * float(np.median(finite)))
    for arm, losses in tried.items():
        if not losses:
            continue
        axes.plot(list(losses), [loss if math.isfinite(loss) else math.nan for loss in losses.values()], **styles[arm])
        lost = [rate for rate, loss in losses.items() if loss > top]
        axes.plot(lost, [top] * len(lost), "x", color=styles[arm]["color"], markersize=8)
    if top > min(finite):
        _limit(axes, min(finite), top)


def _limit(axes: Axes, low: float, high: float) -> None:
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _axes(xlabel: str, title: str) -> Axes:
    axes = Figure(figsize=(9, 4.8), layout="constrained").add_subplot(
        xlabel=xlabel, ylabel="validation loss", title=title
    )
    axes.grid(alpha=0.25)
    return axes


def _save(axes: Axes, path: Path) -> None:
    if axes.lines:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9, handlelength=3)
        for label in legend.get_texts():
            label.set_parse_math(False)  # an arm's $ is not a formula
    axes.figure.savefig(path, dpi=110)  # type: ignore[union-attr]
