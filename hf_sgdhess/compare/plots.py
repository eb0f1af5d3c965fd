"""The plots of a comparison: validation loss against steps, time and learning rate."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hf_sgdhess.compare.arms import sets
from hf_sgdhess.compare.report import ranked
from hf_sgdhess.compare.results import Runs, losses_by_rate

_COLOURS = colormaps["tab10"].colors  # type: ignore[attr-defined]
_MARKERS = "osD^v"
_CURVES_IN_A_PANEL = len(_MARKERS)
_BY_RATE = "Final validation loss by learning rate (× diverged or off the scale)"

Styles = dict[str, dict[str, Any]]


def write_plots(runs: Runs, folder: Path, only: str | None = None) -> None:
    finals = ranked(runs)
    arms = list(finals)
    equal_steps = [arm for arm in arms if not sets(arm, "time_of")] or arms  # the longer ones would squeeze the rest
    searched = [arm for arm in arms if losses_by_rate(runs, arm)]
    spread = ": mean and range over seeds" if any(len(finals[arm]) > 1 for arm in arms) else ""
    curves = f"Validation loss at the best learning rate{spread}"
    for name, shown, label, title, draw in (
        ("loss_by_step", equal_steps, "optimizer steps", curves, partial(_draw_curves, finals, "step")),
        ("loss_by_time", arms, "seconds of training", curves, partial(_draw_curves, finals, "seconds")),
        ("rate_sensitivity", searched, "learning rate", _BY_RATE, partial(_draw_sensitivity, runs)),
    ):
        if only not in (None, name):
            continue
        panels = _panels(shown, arms)
        figure = Figure(figsize=(9, 1.6 + 3 * len(panels)), layout="constrained")
        figure.suptitle(title)
        column = figure.subplots(len(panels), sharex=True, sharey=True, squeeze=False)[:, 0]
        for axes, styles in zip(column, panels, strict=True):
            draw(axes, styles, shown)
            _finish(axes)
        column[-1].set_xlabel(label)
        figure.savefig(folder / f"{name}.png", dpi=100)


def _panels(shown: list[str], arms: list[str]) -> list[Styles]:
    """A few arms to a panel, from best to worst. The best is repeated in every panel, for comparison."""
    count = max(1, math.ceil((len(shown) - 1) / (_CURVES_IN_A_PANEL - 1)))
    groups = [[*shown[:1], *group] for group in np.array_split(np.array(shown[1:], dtype=object), count)]
    return [{arm: _style(arm, arms.index(arm), place) for place, arm in enumerate(group)} for group in groups]


def _style(arm: str, rank: int, place: int) -> dict[str, Any]:
    colour = "black" if rank == 0 else _COLOURS[(rank - 1) % len(_COLOURS)]
    return {"color": colour, "marker": _MARKERS[place], "markersize": 4, "label": arm.replace(",", ",\n")}


def _draw_curves(finals: dict[str, Runs], key: str, axes: Axes, styles: Styles, arms: list[str]) -> None:
    curves = {arm: [run["curve"] for run in finals[arm] if not run["diverged"]] for arm in arms}
    for arm, style in styles.items():
        if not curves[arm]:
            axes.plot([], [], **{**style, "label": f"{arm} (diverged)"})
            continue
        places, losses = _values(curves[arm], key).mean(0), _values(curves[arm], "eval_loss")
        axes.plot(places, losses.mean(0), **style)
        axes.fill_between(places, losses.min(0), losses.max(0), color=style["color"], alpha=0.12, lw=0)
    # The loss at step 0 would flatten the rest.
    later = [loss for seeds in curves.values() if seeds for loss in _values(seeds, "eval_loss").mean(0)[1:]]
    if len(set(later)) > 1:
        _limit(axes, min(later), float(np.quantile(later, 0.95)))


def _values(curves: list[Runs], key: str) -> np.ndarray:
    """A row for each seed, of the points that all seeds have."""
    return np.array([[point[key] for point in points] for points in zip(*curves, strict=False)]).T


def _draw_sensitivity(runs: Runs, axes: Axes, styles: Styles, arms: list[str]) -> None:
    axes.set_xscale("log")
    tried = {arm: dict(sorted(losses_by_rate(runs, arm).items())) for arm in arms}
    finite = [loss for losses in tried.values() for loss in losses.values() if math.isfinite(loss)] or [0.0]
    top = min(max(finite), 2 * float(np.median(finite)))
    for arm, style in styles.items():
        losses = tried[arm]
        axes.plot(list(losses), [loss if math.isfinite(loss) else math.nan for loss in losses.values()], **style)
        lost = [rate for rate, loss in losses.items() if loss > top]
        axes.plot(lost, [top] * len(lost), "x", color=style["color"], markersize=8)
    if top > min(finite):
        _limit(axes, min(finite), top)


def _limit(axes: Axes, low: float, high: float) -> None:
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _finish(axes: Axes) -> None:
    axes.set_ylabel("validation loss")
    axes.grid(alpha=0.25)
    if axes.lines:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
        for label in legend.get_texts():
            label.set_parse_math(False)  # an arm's $ is not a formula
