"""The flags that both training commands have beside those of `TrainingArguments`."""

from dataclasses import dataclass

from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.options import option, require_positive

# Ranks wait in a barrier while the first prepares the data, which can take far longer than the usual half hour.
WAIT_SECONDS = 12 * 3600
# The ways to say how large a batch is. Of several, the first counts, so a flag for one device wins.
BATCH_FLAGS = ("max_tokens", "per_device_train_batch_size", "total_batch_tokens", "total_batch_size")


@dataclass
class RunArguments:
    overwrite_output_dir: bool = option(False, "Replace an earlier run in output_dir.")
    total_batch_size: int | None = option(None, "Examples in a step, shared among the devices and micro-batches.")
    decay_all_parameters: bool = option(False, "Apply weight_decay to biases and norms too, as the paper does.")
    lr_milestones: list[float] | None = option(None, "Shares of the run at which the learning rate falls: 0.5 0.75.")
    lr_milestone_factor: float = option(0.1, "What each milestone multiplies the learning rate by.")

    def __post_init__(self) -> None:
        if not all(0 < share < 1 for share in self.lr_milestones or []):
            raise UsageError(f"lr_milestones are shares of the run, between 0 and 1, got {self.lr_milestones}.")
        require_positive(lr_milestone_factor=self.lr_milestone_factor, total_batch_size=self.total_batch_size)
