"""Which arms each plot shows."""

from hf_sgdhess.compare import plots


def test_longer_arms_stay_out_of_the_step_plot_and_fixed_rate_sweeps_out_of_all(tmp_path, monkeypatch):
    curve = [{"step": step, "seconds": step / 2, "eval_loss": 2 - step / 10} for step in (0, 5, 10)]
    result = {"learning_rate": 0.1, "diverged": False, "eval_loss": 1.0, "curve": curve}
    searched = ["sgdhess", "adamw:time_of=sgdhess"]
    runs = [{"arm": arm, "stage": stage, **result} for arm in searched for stage in ("search", "final")]
    runs.append({"arm": "sgdhess:learning_rate=0.1", "stage": "final", **result})
    legends = {}
    monkeypatch.setattr(
        plots, "_save", lambda axes, path: legends.update({path.stem: axes.get_legend_handles_labels()[1]})
    )
    plots.write_plots(runs, tmp_path)
    assert legends == {"loss_by_step": ["sgdhess"], "loss_by_time": searched, "rate_sensitivity": searched}
