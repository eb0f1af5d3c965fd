"""Watches the first steps of a run whose learning rate was written, and says so if it is far too low."""

import warnings
from typing import Any

from hf_sgdhess.optim.auto.chooser import BODY, AutoLearningRate
from hf_sgdhess.optim.auto.limits import limits_of

WATCHED_RUN = 30  # steps. The rule chooses during the first 12 of them
_FAR_BELOW = 3  # the customary start
_RISE = 3  # by which the rule must have raised that start


class RateCheck(AutoLearningRate):
    """Follows the rule without applying it, and leaves no trace in the optimizer."""

    _state: dict[str, Any] = {}

    def _scale(self, name: str, factor: float) -> None:
        pass

    def warn_if_too_low(self, optimizer_name: str, rate: float) -> None:
        """A high learning rate gets no warning: the first steps cannot tell that from a good one."""
        body = self.progress.parts.get(BODY)
        if body is None:
            return
        start = limits_of(body.weights, self._setting(WATCHED_RUN), body.gradients).lowest.peak
        if rate < start / _FAR_BELOW and body.choice.peak >= _RISE * start:
            warnings.warn(
                f'For {optimizer_name} on this model, your learning rate of {rate:g} looks far too low: "auto" would '
                f"have started at {start:.1g}, and raised that in the first steps. Your value is used. To let the "
                f"optimizer choose, delete learning_rate={rate:g} from your arguments.",
                stacklevel=2,
            )
