"""The rule of docs/method.md, written out slowly: whole vectors in numpy, and every mean from its full history."""

import numpy as np

START_AND_CEILING = {"new": (0.005, 0.09), "adapter": (0.005, 0.09), "trained head": (0.001, 0.02)}


def recent(values, share, first=0.0, skipped=0):
    mean = first
    for count, value in enumerate(values, start=1 + skipped):
        mean += (value - mean) * max(share, 1 / count)
    return mean


class Reference:
    """`parts` has the kind and the matrix of the body and of the head, and their slices of the joined weights."""

    def __init__(self, total_steps, name, parts, epochs=1, decays=True):
        self.total, self.name, self.parts, self.epochs, self.decays = total_steps, name, parts, epochs, decays
        self.pace = min(0.4, 3 / np.sqrt(total_steps))
        self.points, self.gradients, self.clippings, self.speeds, self.gain = [], [], [], [], 0.0
        self.peaks = [self.limits(part)[0] for part in parts]

    def mean_and_error(self, values):
        mean, square = recent(values, self.pace), recent(np.square(values), self.pace / 4)
        return mean, np.sqrt(max(0, square - mean**2) * self.pace / (2 - self.pace)), np.sqrt(square)

    def limits(self, part):
        kind, matrix, entries = part
        size = max(np.sqrt(np.mean(matrix**2)), matrix.shape[1] ** -0.5)
        start, ceiling = size * np.array(START_AND_CEILING[kind])
        if "head" not in kind and not self.name.startswith(("soaphess", "muon")):
            start, ceiling = start / 2, ceiling / 2
        sizes = np.array([np.sqrt(np.mean(gradient[entries] ** 2)) for gradient in self.gradients])
        if self.name.startswith("sgd"):
            squares = (sizes / self.clippings) ** 2
            means = [np.sqrt(recent(squares[:count], self.pace)) for count in range(1, len(sizes) + 1)] or [1]
            start, ceiling = 0.1 * start / max(means), (0.2 if kind == "new" else 0.1) * ceiling / means[-1]
        likenesses = 2 * sizes[1:] * sizes[:-1] / (sizes[1:] ** 2 + sizes[:-1] ** 2)
        shares = [1, (len(sizes) + 1) / (self.total / 10), recent(likenesses, self.pace / 4, 1.0, 1) ** 2]
        shares += [] if kind == "new" else [(3 / self.epochs) ** 2]
        ceiling *= min(shares)
        if kind == "new" and self.name.startswith("sgd"):
            ceiling = min(ceiling, 0.5, 0.5 * shares[1])
        return start, max(start, ceiling)

    def observe(self, point, gradient, clipping):
        """Move the peaks, after a step that had this gradient before clipping."""
        if len(self.points) >= 0.4 * self.total:
            return
        self.points.append(point)
        self.gradients.append(gradient)
        self.clippings.append(clipping)
        x, g = np.array(self.points), np.array(self.gradients)[1:]
        ways = [self.mean_and_error((g * (x[1:] - x[0]))[:, entries].sum(1)) for *_, entries in self.parts]
        step, step_error, _ = self.mean_and_error((g * np.diff(x, axis=0)).sum(1))
        self.gain = max(self.gain, sum(-way - 0.5 * error for way, error, _ in ways))
        for index, (part, (way, error, size)) in enumerate(zip(self.parts, ways, strict=True)):
            gain, (of_step, of_way) = self.gain or 1e-300, (12, 3) if self.name.startswith("sgd") else (3, 2)
            excess = max(
                (step - 1.5 * step_error) * np.sqrt(self.total) / (of_step * gain),
                (way - 1.5 * error) / (of_way * gain),
            )
            rise = min(1, 1.5 * max(0, -way - 0.5 * error) / (size or 1))
            self.speeds.append(-min(1, np.log(excess)) if excess > 1 else rise)
            peak = np.clip(self.peaks[index] * np.exp(self.pace * self.speeds[-1]), *self.limits(part))
            if len(self.points) >= 0.4 * self.total and not self.decays and not self.name.startswith("sgd"):
                peak = np.clip(0.4 * peak, *self.limits(part))
            self.peaks[index] = peak
