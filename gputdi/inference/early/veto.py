"""Tells an inspiral from a glitch, a line or an earlier merger, by where its SNR comes from."""

import numpy as np

from gputdi.inference.early.whitening import Whitened

# A stretch holds this share of the template's squared SNR, and lasts at least so many seconds.
_STRETCH = 1 / 3
_SHORTEST = 1000.0
# Without any one stretch, the rest must show this share of the amplitude, and this squared SNR.
_LEAST_AMPLITUDE = 0.55
_LEAST_POWER = 14.0
# The last stretch must show this share of the amplitude.
_LEAST_AT_THE_END = 0.35
# A glitch is cut out from so many seconds before its loudest sample to so many after.
_GLITCH = 500.0, 2500.0
# A sample of so many standard deviations is no noise.
_LOUD = 5.0


def culprit(data: Whitened, values: np.ndarray, signal: np.ndarray) -> tuple[float, float] | None:
    """The times of the stretch that a fitted signal owes its SNR to, or None if it is spread."""
    matched, expected = (
        np.append(0.0, np.cumsum((signal * each).sum(axis=0) * data.weights))
        for each in (values, signal)
    )
    if not matched[-1] > 0:
        return data.end, data.end
    # From here on, the template has the amplitude that fits best.
    scale = matched[-1] / expected[-1]
    matched, expected = scale * matched, scale**2 * expected
    power, starts = expected[-1], np.arange(expected.size)
    stops = np.maximum(
        np.searchsorted(expected, expected + _STRETCH * power), starts + int(_SHORTEST / data.step)
    )
    stops = np.minimum(stops, starts[-1])
    rest, due = power - (matched[stops] - matched), power - (expected[stops] - expected) + 1e-9
    margins = np.minimum(rest / due / _LEAST_AMPLITUDE, rest / np.sqrt(due * _LEAST_POWER))
    last = np.searchsorted(expected, (1 - _STRETCH) * power) - 1
    goes_on = power - matched[last] > _LEAST_AT_THE_END * (power - expected[last])
    if margins.min() > 1 and goes_on:
        return None
    worst = int(margins.argmin())
    inside = slice(worst, max(stops[worst], worst + 1))
    sizes = (np.abs(values) * np.sqrt(data.weights) * signal.any(axis=0))[:, inside].max(axis=0)
    if sizes.max() > _LOUD:
        time = data.times[inside][sizes.argmax()]
        return time - _GLITCH[0], time + _GLITCH[1]
    # The stretch may begin long before the template has any power.
    first = max(worst, np.searchsorted(expected, 1e-3 * power) - 1)
    return float(data.times[first]), float(data.times[max(inside.stop - 1, first)])
