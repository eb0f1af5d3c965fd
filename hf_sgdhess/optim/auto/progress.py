"""What the rule remembers of a run, and how one step changes that."""

from dataclasses import dataclass, replace
from typing import Any, Self

from hf_sgdhess.optim.auto import rule
from hf_sgdhess.optim.auto.limits import Gradients, Setting, limits_of
from hf_sgdhess.optim.auto.rule import Choice, RunningMean
from hf_sgdhess.optim.auto.slopes import Slopes
from hf_sgdhess.optim.auto.weights import Description

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Part:
    """The body or the head of a model. Each has a peak learning rate of its own."""

    weights: Description
    choice: Choice
    way: RunningMean = RunningMean()
    gradients: Gradients = Gradients()

    @classmethod
    def at_start(cls, weights: Description, setting: Setting) -> Self:
        return cls(weights, limits_of(weights, setting, Gradients()).lowest)

    def after(self, slopes: Slopes, pace: float, has_moved: bool) -> Self:
        way = self.way.updated(slopes.way, pace) if has_moved else self.way
        return replace(self, way=way, gradients=self.gradients.updated(slopes.clipped_size, slopes.size, pace))


@dataclass(frozen=True)
class Progress:
    """The rule's state.

    Args:
        parts: Each part, under the name that the log gives its learning rate.
        total_steps: The steps that were left when the rule began.
        decays: Whether the schedule does.
        is_choosing: False once the peaks are fixed.
        steps: The steps so far.
        gain: The most by which the loss is known to have fallen.
        step: ⟨g, d⟩ of all parts together.
    """

    parts: dict[str, Part]
    total_steps: int
    decays: bool
    is_choosing: bool = True
    steps: int = 0
    gain: float = 0.0
    step: RunningMean = RunningMean()

    def after(self, measured: list[Slopes], setting: Setting) -> Self:
        """Return the state after a step that had these slopes."""
        pace = rule.pace_of(self.total_steps)
        has_moved = self.steps > 0
        steps = self.steps + 1
        is_choosing = steps < rule.CHOOSING_SHARE * self.total_steps
        pairs = zip(self.parts.items(), measured, strict=True)
        parts = {name: part.after(slopes, pace, has_moved) for (name, part), slopes in pairs}
        step = self.step.updated(sum(slopes.step for slopes in measured), pace) if has_moved else self.step
        gain = max(self.gain, sum(rule.gain_of(part.way, pace) for part in parts.values()))
        is_sgd = setting.momentum_gain is not None
        tolerance = rule.OF_SGD if is_sgd else rule.OF_ADAM
        for name, part in parts.items():
            limits = limits_of(part.weights, setting, part.gradients)
            if part.weights.kind == "new with BatchNorm":  # ⟨g, x⟩ is zero there, so the slopes show no gain
                choice = limits.highest
            else:
                choice = rule.next_peak(part.choice.peak, part.way, step, gain, limits, self.total_steps, tolerance)
            if not (is_choosing or self.decays or is_sgd):  # SGD's steps shrink with its gradients
                choice = rule.without_decay(choice, limits)
            parts[name] = replace(part, choice=choice)
        return replace(self, parts=parts, is_choosing=is_choosing, steps=steps, gain=gain, step=step)

    def stored(self) -> dict[str, Any]:
        """Return it as plain numbers and text, which `torch.load` accepts."""
        parts = {name: {key: list(value) for key, value in vars(part).items()} for name, part in self.parts.items()}
        return vars(self) | {"parts": parts, "step": list(self.step), "format_version": FORMAT_VERSION}

    @classmethod
    def read(cls, stored: dict[str, Any]) -> Self:
        kinds = Part.__annotations__
        parts = {
            name: Part(**{key: kinds[key](*value) for key, value in part.items()})
            for name, part in stored["parts"].items()
        }
        numbers = {key: stored[key] for key in ("total_steps", "decays", "is_choosing", "steps", "gain")}
        return cls(parts, step=RunningMean(*stored["step"]), **numbers)
