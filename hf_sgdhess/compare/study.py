"""The procedure: search each arm's learning rate on validation data, then repeat the best over seeds."""

from dataclasses import dataclass, field
from statistics import median
from typing import Any

from transformers import TrainingArguments

from hf_sgdhess.compare import search
from hf_sgdhess.compare.arms import Arm
from hf_sgdhess.compare.results import losses_by_rate
from hf_sgdhess.compare.runner import Runner, Trial
from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.optimizer_factory import default_learning_rate, options_of
from hf_sgdhess.trainer.presets import Preset, overlaid
from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS, OPTION_NAMES
from hf_sgdhess.utils.options import option, require_positive

_DEFAULT_ARMS = ("sgd", "nesterov", "adamw", "sgdhess", "sgdhess_extrapolate", "soaphess")
_TIMED_TRIES = 3
_LENGTHS = ("max_steps", "num_train_epochs")
_OPTIMIZER_OPTIONS = (*OPTION_NAMES, "adam_beta1", "adam_beta2", "adam_epsilon")


@dataclass
class CompareArguments:
    task: str | None = option(None, "translation or image. By default the recipe's.")
    arms: list[str] = field(
        default_factory=lambda: list(_DEFAULT_ARMS),
        metadata={"help": "NAME or NAME:flag=value,... An arm also takes length, time_of, start_rate and seed_count."},
    )
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2], metadata={"help": "The search uses the first."})
    tries: int = option(4, "Learning rates that every arm tries.")
    extra_tries: int = option(2, "Further tries for every arm, while any arm's best lies at the edge of its grid.")
    grid_factor: float = option(3.0, "The ratio of neighbouring learning rates.")
    evaluations: int = option(8, "Points on each validation curve, after the one at step 0.")

    def __post_init__(self) -> None:
        require_positive(tries=self.tries, evaluations=self.evaluations)
        if self.grid_factor <= 1 or self.extra_tries < 0:
            raise UsageError("grid_factor must be above 1, and extra_tries at least 0.")
        if not self.seeds or len(set(self.seeds)) < len(self.seeds):
            raise UsageError(f"Name at least one seed, and none twice. The seeds are: {self.seeds}.")


@dataclass
class Study:
    preset: Preset
    flags: dict[str, Any]
    arms: list[Arm]
    plan: CompareArguments
    _steps: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for arm in self.arms:
            values, name = self.values(arm), arm.flags["optim"]
            for key, given in arm.flags.items():
                is_lacking = key in _OPTIMIZER_OPTIONS and key not in options_of(name)
                is_replaced = arm.options.time_of if key in _LENGTHS else values.get(key) != given
                if is_lacking or is_replaced:
                    cause = f"{name} has no such option" if is_lacking else "the comparison sets it"
                    raise UsageError(f"arm {arm.label}: {key} would have no effect, since {cause}. Remove it.")

    def values(
        self, arm: Arm, rate: float | None = None, seed: int | None = None, final: bool = False
    ) -> dict[str, Any]:
        """Return the training flags of one run. Without `rate`, the learning rate is where the search starts."""
        name = arm.flags["optim"]
        # An option given for all arms, such as --hvp, goes to those that have it.
        flags = {key: value for key, value in self.flags.items() if key not in OPTION_NAMES or key in options_of(name)}
        longer = {"max_steps": self._steps[arm.label]} if arm.label in self._steps else {}
        values = _without_overrides(self.preset.with_flags(overlaid(flags, arm.flags) | longer), arm)
        if arm.options.length is not None:
            values |= _lengthened(values, arm.options.length)
        if name == "sgd":
            values.setdefault("momentum", 0.9)
        if name == "soaphess":  # so that a run stored by 0.1.0, which had no rank, is not reused
            values.setdefault("rank", OPTIMIZERS[name].defaults["rank"])
        start = arm.options.start_rate or values.get("learning_rate")
        if not start or (start == AUTO and arm.is_searched):
            start = default_learning_rate(name)
        start = start if start == AUTO else float(repr(start))  # an argument class's own default would count as unset
        if values.get("lr_scheduler_type") != "reduce_lr_on_plateau":  # which counts the recipe's evaluations
            points = self.plan.evaluations
            values |= {"eval_strategy": "steps", "eval_steps": 1 / points if points > 1 else 2**31}
            values |= {"prediction_loss_only": True, "metric_for_best_model": None}
        for key in ("output_dir", "overwrite_output_dir", "save_total_limit", "hub_token"):
            values.pop(key, None)
        return values | {
            "learning_rate": rate or start,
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

    def run(self, runner: Runner) -> list[dict[str, Any]]:
        self._match_times(runner)
        searched = self._search(runner)
        rates = {
            arm.label: search.best_rate(losses_by_rate(searched, arm.label)) for arm in self.arms if arm.is_searched
        }
        trials = [
            Trial(arm.label, "final", self.values(arm, rates.get(arm.label), seed, final=True))
            for seed in self.plan.seeds  # seed by seed, so that a change in the machine's speed affects all arms
            for arm in self.arms
            if seed in self.plan.seeds[: arm.options.seed_count]
        ]
        finals = runner.run("Repeating the best learning rates", trials)
        return searched + [run for arm in self.arms for run in finals if run["arm"] == arm.label]

    def _search(self, runner: Runner) -> list[dict[str, Any]]:
        arms = [arm for arm in self.arms if arm.is_searched]
        runs: list[dict[str, Any]] = []
        for attempt in range(self.plan.tries + self.plan.extra_tries if arms else 0):
            tried = [losses_by_rate(runs, arm.label) for arm in arms]
            if attempt >= self.plan.tries and not any(map(search.is_at_edge, tried)):
                break
            runs += runner.run(
                f"Searching learning rates, try {attempt + 1}", [self._next_try(arm, runs) for arm in arms]
            )
        return runs

    def _next_try(self, arm: Arm, runs: list[dict[str, Any]]) -> Trial:
        start = self.values(arm)["learning_rate"]
        rate = search.next_rate(losses_by_rate(runs, arm.label), start, self.plan.grid_factor)
        return Trial(arm.label, "search", self.values(arm, rate))

    def _match_times(self, runner: Runner) -> None:
        """Give an arm with `time_of` the steps that it can take in the other's time, so that its schedule ends."""
        partners = {arm.label: arm.options.time_of for arm in self.arms if arm.options.time_of is not None}
        timed = [arm for arm in self.arms if arm.label in {*partners, *partners.values()}]
        runs: list[dict[str, Any]] = []
        # These are the first tries of a search, so an arm that is searched at this length does not run them again.
        for attempt in range(min(self.plan.tries, _TIMED_TRIES)):
            if trials := [self._next_try(arm, runs) for arm in timed if arm.is_searched or attempt == 0]:
                runs += runner.run(f"Timing, round {attempt + 1}", trials)
        for label, other in partners.items():
            budgets = [run["seconds"] for run in runs if run["arm"] == other and not run["diverged"]]
            paces = [run["steps"] / max(run["seconds"], 0.01) for run in runs if run["arm"] == label and run["steps"]]
            if not budgets or not paces:
                raise UsageError(f"{other} or {label} diverged while being timed. Lower its start_rate.")
            self._steps[label] = max(1, round(median(budgets) * median(paces)))


def _without_overrides(values: dict[str, Any], arm: Arm) -> dict[str, Any]:
    """Remove the shared settings that would win over the arm's own: entries of `optim_args`, and `momentum` for β₁."""
    beaten = {*arm.flags, *(["momentum"] if "adam_beta1" in arm.flags else [])}
    values = {key: value for key, value in values.items() if key in arm.flags or key not in beaten}
    if values.get("optim_args") and "optim_args" not in arm.flags:
        entries = values["optim_args"].split(",")
        values["optim_args"] = ",".join(entry for entry in entries if entry.partition("=")[0].strip() not in beaten)
    return values


def _lengthened(values: dict[str, Any], length: float) -> dict[str, Any]:
    if values.get("max_steps", -1) > 0:
        return {"max_steps": max(1, round(values["max_steps"] * length))}
    return {"num_train_epochs": values.get("num_train_epochs", TrainingArguments.num_train_epochs) * length}
