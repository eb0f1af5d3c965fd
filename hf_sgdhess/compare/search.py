"""Chooses the next learning rate from the validation losses so far. A diverged run has a loss of infinity."""

import math

Losses = dict[float, float]


def best_rate(losses: Losses) -> float:
    return min(losses, key=lambda rate: (losses[rate], rate))


def is_at_edge(losses: Losses) -> bool:
    return best_rate(losses) in (min(losses), max(losses))


def next_rate(losses: Losses, start: float, factor: float) -> float:
    """Extend the grid if the best value lies at its edge; otherwise halve the gap to the better neighbour."""
    if not losses:
        return start
    rates, best = sorted(losses), best_rate(losses)
    if best == rates[-1] and math.isfinite(losses[best]):
        return _rounded(best * factor)
    if best == rates[0]:
        return _rounded(best / factor)
    index = rates.index(best)
    neighbour = min(rates[index - 1], rates[index + 1], key=losses.__getitem__)
    return _rounded(math.sqrt(best * neighbour))


def _rounded(rate: float) -> float:
    return float(f"{rate:.4g}")
