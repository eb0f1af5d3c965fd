"""The README's plot, from the stored measurements."""

from matplotlib.figure import Figure

from benchmarks.comparisons import records, tables
from benchmarks.comparisons.tasks import TASKS


def write_plot() -> None:
    """A bar for each task, from 1 to the factor in time. Bars to the left are tasks on which AdamW is faster."""
    factors = {name: tables.adamws_factor(name) for name in tables.tasks_with_factor()}
    times = {name: factor.steps / tables.step_time(name) for name, factor in factors.items()}
    names = sorted(times, key=times.__getitem__)
    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    axes = figure.subplots()
    colors = ["tab:blue" if times[name] > 1 else "tab:gray" for name in names]
    bars = axes.barh([TASKS[name].title for name in names], [times[name] - 1 for name in names], left=1, color=colors)
    axes.bar_label(bars, [tables.bounded(factors[name], tables.step_time(name)) for name in names], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.margins(x=0.12)
    axes.use_sticky_edges = False
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("Time that tuned AdamW needs to reach the same loss,\nin runs of soaphess without any tuning")
    figure.savefig(records.FOLDER / "factors.png", dpi=100)
