"""The corrected gradient with no extra work: the parameters already hold x + v, so their plain gradient is u."""

from collections.abc import Iterator
from contextlib import contextmanager

from hf_sgdhess.curvature.method import HvpMethod, MicroBatchContext, Objective


class Lookahead(HvpMethod):
    """Leaves the passes alone. The update rule keeps the weights at the look-ahead point."""

    name = "lookahead"

    @contextmanager
    def micro_batch(self, context: MicroBatchContext) -> Iterator[Objective]:
        yield lambda loss: loss
