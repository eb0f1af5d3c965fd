"""The rule of docs/method.md, written out slowly: whole vectors in numpy, and every mean from its full history."""

import numpy as np


def recent(values, is_limited=False):
    mean = 0.0
    for count, value in enumerate(values, start=1):
        if is_limited and count > 4 and mean > 0:
            value = min(value, 4 * mean)
        mean += (value - mean) / min(count, max(2.5, count / 8), 500)
    return mean


class Reference:
    """`noises` has ⟨g, P g⟩ for the body and the head. For SGD they are of one batch."""

    def __init__(self, total_steps, name, lora_width):
        is_sgd, limit = name.startswith("sgd"), 0.008 if name.startswith("adam") else 0.03
        self.total_steps, self.smooths, self.highest = total_steps, is_sgd, 10 if is_sgd else 0.1
        self.limit = 10 if is_sgd else min(limit, 0.07 / np.sqrt(lora_width or 1))
        self.least, self.history = 0.25 if lora_width else 0.05, []
        self.losses, self.slopes, self.clippings, self.noises, self.shapes = [], [], [], [], []
        self.rates, self.peaks, self.point = [0.0], None, None

    def rates_for(self, loss, gradient, point, noises, clipping, shape):
        """`gradient` is that at `point`, before clipping. Returns the body's and the head's learning rate."""
        self.losses.append(loss)
        self.clippings.append(clipping)
        self.noises.append(noises)
        self.shapes.append(shape)
        step, mean_loss, first_loss = len(self.losses), recent(self.losses, True), np.mean(self.losses[:4])
        self.slopes.append(0 if self.point is None else np.clip(gradient @ (point - self.point), -mean_loss, mean_loss))
        self.point, slope, left = point, recent(self.slopes), min(mean_loss, first_loss)

        stake = min(left, max(self.least * left, first_loss - mean_loss) + 40 * max(0, -slope))
        if self.smooths:
            noises = [recent(history, True) for history in zip(*self.noises, strict=True)]
        bounds = np.minimum(3 * stake / (recent(self.clippings, True) * np.array(noises)), [self.limit, self.highest])
        if slope > 0:
            curvature = slope / recent(np.square(self.rates))
            bounds *= min(1, np.sqrt(stake / np.sqrt(self.total_steps) / curvature) / bounds[0])
        bounds /= max(1, shape / (1.4 - step / self.total_steps))
        if self.peaks is None:
            self.peaks = bounds
        elif shape >= 0.15 * max(self.shapes):
            bounds = np.minimum(bounds, (1.25 if step <= 10 else 1.15) * self.peaks)
            if shape < 0.5 * max(self.shapes):
                past_peaks, past_shapes = zip(*self.history, strict=True)
                bounds = np.minimum(bounds, np.maximum(self.peaks, np.average(past_peaks, 0, past_shapes)))
            self.peaks = bounds
        self.history.append((self.peaks, min(shape, step / 10, 1)))
        rates = self.peaks * min(shape, step / 10, 1)
        self.rates.append(rates[0])
        return rates
