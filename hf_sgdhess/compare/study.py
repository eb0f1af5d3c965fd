"""The procedure: search each arm's learning rate on validation data, then repeat the best over seeds."""

from dataclasses import dataclass, field
from statistics import median
from typing import Any

from transformers import TrainingArguments

from hf_sgdhess.compare import search
from hf_sgdhess.compare.arms import PRESENT, Arm
from hf_sgdhess.compare.plan import CompareArguments
from hf_sgdhess.compare.results import Runs, losses_by_rate
from hf_sgdhess.compare.runner import Runner, Trial
from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.presets import Preset, overlaid
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS, OPTION_NAMES, field_defaults, options_of
from hf_sgdhess.utils.flags import as_key_values, key_values

_TIMED_TRIES = 3
_LENGTHS = ("max_steps", "num_train_epochs")
_OPTIMIZER_OPTIONS = (*OPTION_NAMES, "adam_beta1", "adam_beta2", "adam_epsilon")


@dataclass
class Study:
    preset: Preset
    flags: dict[str, Any]
    arms: list[Arm]
    plan: CompareArguments
    _steps: dict[str, int] = field(default_factory=dict)
    _chosen: dict[str, float] = field(default_factory=dict)  # the first run that chose its own learning rates

    def __post_init__(self) -> None:
        for arm in self.arms:
            values, name = self.values(arm), arm.flags["optim"]
            for key, given in arm.flags.items():
                is_lacking = key in _OPTIMIZER_OPTIONS and key not in options_of(name)
                is_replaced = arm.options.time_of if key in _LENGTHS else values.get(key) != given
                if is_lacking or is_replaced:
                    cause = f"{name} has no such option" if is_lacking else "the comparison sets it"
                    raise UsageError(f"arm {arm.label}: {key} would have no effect, since {cause}. Remove it.")

    def training_values(self, arm: Arm, rate: Any = None) -> dict[str, Any]:
        """Return the flags with which to train as this arm does. Without `rate`, they have the search's first."""
        name = arm.flags["optim"]
        # An option given for all arms, such as --hvp, goes to those that have it.
        flags = {key: value for key, value in self.flags.items() if key not in OPTION_NAMES or key in options_of(name)}
        longer = {"max_steps": self._steps[arm.label]} if arm.label in self._steps else {}
        values = _without_overrides(self.preset.with_flags(overlaid(flags, arm.flags) | longer), arm)
        if arm.options.length is not None:
            values |= _lengthened(values, arm.options.length)
        if name == "sgd" and not arm.label.startswith(PRESENT):
            values.setdefault("momentum", 0.9)
        if name == "soaphess":  # so that a run stored by 0.1.0, which had no rank, is not reused
            values.setdefault("rank", OPTIMIZERS[name].defaults["rank"])
        start = arm.options.start_rate or values.get("learning_rate")
        if arm.options.start_rate == AUTO:
            start, head = map(self._chosen.get, ("peak_learning_rate", "peak_head_learning_rate"))
            if start and head and "head_learning_rate" not in arm.flags:  # the search moves both together
                values["head_learning_rate"] = float(f"{head * (rate or start) / start:.3g}")
        if not start or (start == AUTO and arm.is_searched):
            start = field_defaults(name)["learning_rate"]
        return values | {"learning_rate": rate or start}

    def values(
        self, arm: Arm, rate: float | None = None, seed: int | None = None, final: bool = False
    ) -> dict[str, Any]:
        """Return the flags of one run, which is evaluated along the way and saves nothing."""
        values = self.training_values(arm, rate)
        if values.get("lr_scheduler_type") != "reduce_lr_on_plateau":  # which counts the recipe's evaluations
            points = self.plan.evaluations
            values |= {"eval_strategy": "steps", "eval_steps": 1 / points if points > 1 else 2**31}
            values |= {"prediction_loss_only": True, "metric_for_best_model": None}
        for key in ("output_dir", "overwrite_output_dir", "save_total_limit", "hub_token"):
            values.pop(key, None)
        return values | {
            "seed": self.plan.seeds[0] if seed is None else seed,
            "do_train": True,
            "do_eval": True,
            "do_predict": final and values.get("do_predict", False),
            "eval_on_start": True,
            "load_best_model_at_end": False,
            "save_strategy": "no",
            "logging_strategy": "no",
            "disable_tqdm": True,
        }

    def run(self, runner: Runner) -> Runs:
        """Return the searched and the final runs. If time ran out, an arm or the later seeds may lack theirs."""
        self._match_times(runner)
        first, *later = self.plan.seeds
        unsearched = [self._final(arm, None, first) for arm in self.arms if not arm.is_searched]
        finals = runner.run("Running the arms that need no search", unsearched)
        self._chosen = next((run for run in finals if "peak_learning_rate" in run and not run["diverged"]), {})
        searched = self._search(runner)
        tried = {arm.label: losses_by_rate(searched, arm.label) for arm in self.arms}
        rates = {label: search.best_rate(losses) for label, losses in tried.items() if losses}
        best = [self._final(arm, rates[arm.label], first) for arm in self.arms if arm.label in rates]
        finals += runner.run("Scoring the best learning rates", best)
        finals += [  # if there was no time to score it on the test data
            run | {"stage": "final"}
            for run in searched
            if run["learning_rate"] == rates[run["arm"]] and all(run["arm"] != other["arm"] for other in finals)
        ]
        started = {run["arm"] for run in finals}
        for count, seed in enumerate(later, start=2):  # seed by seed, so that a change in speed affects all arms
            arms = [arm for arm in self.arms if arm.label in started and count <= (arm.options.seed_count or count)]
            runs = runner.run(f"Repeating with seed {seed}", [self._final(x, rates.get(x.label), seed) for x in arms])
            if len(runs) < len(arms):
                break
            finals += runs
        return searched + [run for arm in self.arms for run in finals if run["arm"] == arm.label]

    def _final(self, arm: Arm, rate: float | None, seed: int) -> Trial:
        return Trial(arm.label, "final", self.values(arm, rate, seed, final=True), arm.length)

    def _search(self, runner: Runner) -> Runs:
        arms = [arm for arm in self.arms if arm.is_searched]
        runs: Runs = []
        for attempt in range(self.plan.tries + self.plan.extra_tries):
            tried = [losses_by_rate(runs, arm.label) for arm in arms]
            is_out_of_time = len(runs) < attempt * len(arms)
            if is_out_of_time or (attempt >= self.plan.tries and not any(map(search.is_at_edge, tried))):
                break
            runs += runner.run(
                f"Searching learning rates, try {attempt + 1}", [self._next_try(arm, runs) for arm in arms]
            )
        return runs

    def _next_try(self, arm: Arm, runs: Runs) -> Trial:
        start = self.values(arm)["learning_rate"]
        rate = search.next_rate(losses_by_rate(runs, arm.label), start, self.plan.grid_factor)
        return Trial(arm.label, "search", self.values(arm, rate), arm.length)

    def _match_times(self, runner: Runner) -> None:
        """Give an arm with `time_of` the steps that it can take in the other's time, so that its schedule ends."""
        partners = {arm.label: arm.options.time_of for arm in self.arms if arm.options.time_of is not None}
        timed = [arm for arm in self.arms if arm.label in {*partners, *partners.values()}]
        runs: Runs = []
        # These are the first tries of a search, so an arm that is searched at this length does not run them again.
        for attempt in range(min(self.plan.tries, _TIMED_TRIES)):
            if trials := [self._next_try(arm, runs) for arm in timed if arm.is_searched or attempt == 0]:
                runs += runner.run(f"Timing, round {attempt + 1}", trials)
        for label, other in partners.items():
            budgets = [run["seconds"] for run in runs if run["arm"] == other and not run["diverged"]]
            paces = [run["steps"] / max(run["seconds"], 0.01) for run in runs if run["arm"] == label and run["steps"]]
            if not budgets or not paces:
                raise UsageError(
                    f"{other} or {label} diverged, or ran out of time, while being timed. Lower its start_rate, or "
                    "raise max_minutes."
                )
            self._steps[label] = max(1, round(median(budgets) * median(paces)))


def _without_overrides(values: dict[str, Any], arm: Arm) -> dict[str, Any]:
    """Remove the shared settings that would win over the arm's own: entries of `optim_args`, and `momentum` for β₁."""
    beaten = {*arm.flags, *(["momentum"] if "adam_beta1" in arm.flags else [])}
    values = {key: value for key, value in values.items() if key in arm.flags or key not in beaten}
    if values.get("optim_args") and "optim_args" not in arm.flags:
        entries = key_values(values["optim_args"], "optim_args")
        values["optim_args"] = as_key_values({key: value for key, value in entries.items() if key not in beaten})
    return values


def _lengthened(values: dict[str, Any], length: float) -> dict[str, Any]:
    if values.get("max_steps", -1) > 0:
        return {"max_steps": max(1, round(values["max_steps"] * length))}
    return {"num_train_epochs": values.get("num_train_epochs", TrainingArguments.num_train_epochs) * length}
