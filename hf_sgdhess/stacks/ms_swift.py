"""The plugin for ms-swift: give this file to `--external_plugins`, and `--optimizer` takes our names."""

from typing import Any

from swift.optimizers import OptimizerCallback, optimizers_map

from hf_sgdhess.stacks.adoption import adopt
from hf_sgdhess.trainer.registry import OPTIMIZERS


class Callback(OptimizerCallback):
    """ms-swift builds this before its trainer is complete, so the trainer is adopted when training starts."""

    def __init__(self, args: Any, trainer: Any) -> None:
        super().__init__(args, trainer)

        def train(*given: Any, **options: Any) -> Any:
            del trainer.train
            adopt(trainer, args.optimizer)
            return trainer.train(*given, **options)

        trainer.train = train


optimizers_map.update({name: Callback for name, info in OPTIMIZERS.items() if info.is_ours})
