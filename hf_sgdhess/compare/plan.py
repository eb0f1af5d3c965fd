"""What a comparison will run: its arguments, their defaults, and what that costs."""

from dataclasses import dataclass, field
from typing import Any

from transformers import TrainingArguments

from hf_sgdhess.compare.arms import PRESENT, Arm, parse_arms
from hf_sgdhess.errors import UsageError
from hf_sgdhess.trainer.plan import plan_of
from hf_sgdhess.trainer.registry import AUTO
from hf_sgdhess.utils.flags import Flags, build
from hf_sgdhess.utils.options import option, require_positive

# Without arms. The search can be short and fine, since it starts near the best learning rate.
_QUICK = {"seeds": [0], "tries": 3, "grid_factor": 2.0, "evaluations": 2}


@dataclass
class CompareArguments:
    """The defaults are those of a study with named arms. `planned` has those of the quick comparison."""

    task: str | None = option(None, "translation or image. By default the recipe's.")
    arms: list[str] = field(
        default_factory=list,
        metadata={"help": "NAME or NAME:flag=value,... An arm also takes length, time_of, start_rate and seed_count."},
    )
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2], metadata={"help": "The search uses the first."})
    tries: int = option(4, "Learning rates that every arm tries.")
    extra_tries: int = option(2, "Further tries for every arm, while any arm's best lies at the edge of its grid.")
    grid_factor: float = option(3.0, "The ratio of neighbouring learning rates.")
    evaluations: int = option(8, "Points on each validation curve, after the one at step 0.")
    max_minutes: float | None = option(None, "Stop after this long, and report the runs that finished.")

    def __post_init__(self) -> None:
        require_positive(tries=self.tries, evaluations=self.evaluations, max_minutes=self.max_minutes)
        if self.grid_factor <= 1 or self.extra_tries < 0:
            raise UsageError("grid_factor must be above 1, and extra_tries at least 0.")
        if not self.seeds or len(set(self.seeds)) < len(self.seeds):
            raise UsageError(f"Name at least one seed, and none twice. The seeds are: {self.seeds}.")


def planned(given: dict[str, Any], args: TrainingArguments, flags: Flags) -> tuple[CompareArguments, list[Arm]]:
    """Fill in the plan's defaults, and read its arms.

    Args:
        given: The fields of `CompareArguments` that the user set.
        args: The present settings.
        flags: The training flags that an arm can set.
    """
    run = plan_of(args)
    present = {"optim": run.name, "learning_rate": AUTO if run.is_auto else run.fields["learning_rate"]}
    if "arms" not in given:
        ours, adamw = "soaphess:learning_rate=auto", "adamw:start_rate=auto"
        if run.stays_near_the_start:
            ours, adamw = "soaphess", "adamw"
        is_ours = present == {"optim": "soaphess", "learning_rate": AUTO}
        given = _QUICK | {"arms": [ours, adamw] if is_ours else [ours, PRESENT, adamw]} | given
    plan = build(CompareArguments, given)
    return plan, parse_arms(plan.arms, flags, present)


def expected_runs(plan: CompareArguments, arms: list[Arm], has_test_data: bool) -> list[float]:
    """Return the length of each run, as a multiple of the user's own training, if no extra try is needed."""
    lengths = []
    for arm in arms:
        # The best try serves as the first seed's final run, unless that must be scored on test data.
        tries = plan.tries - (not has_test_data) if arm.is_searched else 0
        lengths += [arm.length] * (tries + len(plan.seeds[: arm.options.seed_count]))
    return lengths
