"""Settings for an optimizer to which a recipe gives no learning rate: "auto", or else those of a relative."""

import re
from collections.abc import Callable
from typing import Any

from hf_sgdhess.trainer.registry import AUTO, OPTIMIZERS

Values = dict[str, Any]

# By the first pattern that fits an optimizer's name: its relative, and the factor on that one's learning rate.
_RELATIVES = {
    "^sgdhess|^adahessian": None,  # their steps are like no other's, so they keep their own defaults
    "sgd|^nesterov|^lomo": ("sgd", 1),
    "lion": ("adamw", 1 / 3),  # its authors advise a third to a tenth
    "^adagrad": ("adamw", 10),  # its steps shrink as it goes
    "": ("adamw", 1),
}
_SHARED = ("warmup_steps", "max_grad_norm")
_SHARED_BY_ADAMS = ("adam_beta1", "adam_beta2", "adam_epsilon")
_DECAY_IN_THE_GRADIENT = re.compile("adam$|adagrad|rmsprop")  # where AdamW's weight decay would swamp the loss


def settings_for(name: str, values_of: Callable[[str], Values]) -> Values:
    """Return the optimizer's settings.

    Args:
        name: The optimizer.
        values_of: Returns the recipe's values for an optimizer.
    """
    settings: Values = {"momentum": 0.9} if name == "sgd" else {}
    auto = OPTIMIZERS[name].auto if name in OPTIMIZERS else "never"
    if auto != "never":
        return settings if auto == "default" else settings | {"learning_rate": AUTO}
    rule = next(rule for pattern, rule in _RELATIVES.items() if re.search(pattern, name))
    if rule is None:
        return settings
    relative, factor = rule
    theirs = values_of(relative)
    if not isinstance(theirs.get("learning_rate"), int | float):
        theirs = theirs | {"learning_rate": OPTIMIZERS[relative].learning_rate}
    shared = _SHARED + _SHARED_BY_ADAMS if "adam" in name else _SHARED
    settings |= {key: theirs[key] for key in shared if key in theirs}
    settings["learning_rate"] = theirs["learning_rate"] * factor
    if "weight_decay" in theirs:  # divided, so that the weights shrink as fast
        settings["weight_decay"] = 0.0 if _DECAY_IN_THE_GRADIENT.match(name) else theirs["weight_decay"] / factor
    return settings
