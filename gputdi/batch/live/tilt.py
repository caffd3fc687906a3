"""The tilt-to-length coefficients of a stream, which are fitted again as data come in."""

import numpy as np

from gputdi.calibration.tilt import are_consistent, has_biases
from gputdi.records.tilt import COUPLINGS, PARAMETERS, TTLFit

# In seconds. A fit of so much data adds under 3% to the noise.
SETTLING = 3000.0
# The fit is repeated once the data of a stretch have grown by this share.
_GROWTH = 0.25
# In seconds. A fit of less data understates its errors, and cannot overrule a longer one.
_SHORTEST = 1000.0
# In seconds. A sudden change of the values would lift the noise at low frequencies.
_RAMP = 200.0


class LiveTilt:
    """`fit` has the newest values. A fit takes up to `span` seconds, and times are stamps."""

    def __init__(self, span: float, earlier: TTLFit | None) -> None:
        self.span = span
        self.fit = _last_of(earlier) if earlier else _nothing()
        # The seconds of data behind the values.
        self.behind = span if earlier else 0.0
        self._since: float | None = None
        self._fitted_at = -np.inf
        # The values that are subtracted run straight from one of these to the next.
        self._corners = [(-np.inf, _to_subtract(self.fit))]

    def in_use(self, start: float, stop: float) -> TTLFit:
        """The values to subtract between two times."""
        while len(self._corners) > 1 and self._corners[1][0] <= start:
            del self._corners[0]
        (first, held), *later = self._corners
        corners = [(start if first == -np.inf else first, held), *later]
        corners += [(max(stop, corners[-1][0]) + 1, corners[-1][1])]
        times, values = map(np.array, zip(*corners, strict=True))
        edges = times[[0, -1]] + np.array([0, 1])
        return TTLFit(times, values, np.zeros((times.size, PARAMETERS, PARAMETERS)), edges)

    @property
    def is_settled(self) -> bool:
        return self.behind >= min(SETTLING, self.span / 2)

    def is_due(self, since: float, now: float) -> bool:
        """Whether to fit now, given a time from which the instrument has stayed the same."""
        self._since = since if self._since is None else max(self._since, since)
        return now - self._fitted_at >= _GROWTH * min(now - self._since, self.span)

    def offer(self, found: TTLFit, now: float, unused: float) -> None:
        """Take the newest values of a fit, unless they only confirm better ones.

        They come into use gradually, from the time `unused` on, which no output has yet reached.
        """
        assert found.edges is not None
        new, behind, self._fitted_at = _last_of(found), np.diff(found.edges)[-1], now
        if behind < _SHORTEST and self.behind > behind:
            return
        difference = new.history[0] - self.fit.history[0]
        agrees = are_consistent(difference, new.covariances[0] + self.fit.covariances[0])
        is_better = _variance(new) < _variance(self.fit) or not self.behind
        if is_better or behind > (1 - _GROWTH) * self.span or not agrees:
            self.fit, self.behind = new, behind
            last, held = self._corners[-1]
            if (start := max(unused, last + 1)) == -np.inf:
                self._corners = [(start, _to_subtract(new))]
            else:
                self._corners += [(start, held), (start + _RAMP, _to_subtract(new))]
        elif behind > self.behind:
            self.behind = behind


def _nothing() -> TTLFit:
    return TTLFit(np.zeros(1), np.zeros((1, PARAMETERS)), np.zeros((1, PARAMETERS, PARAMETERS)))


def _to_subtract(fit: TTLFit) -> np.ndarray:
    """A fit's values, without biases that are mere noise."""
    values = fit.history[0].copy()
    values[COUPLINGS:] *= has_biases(fit)
    return np.asarray(values)


def _last_of(fit: TTLFit) -> TTLFit:
    return TTLFit(fit.times[-1:], fit.history[-1:], fit.covariances[-1:])


def _variance(fit: TTLFit) -> float:
    return float(np.trace(fit.covariances[0, :COUPLINGS, :COUPLINGS]))
