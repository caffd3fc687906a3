"""Fits the tilt-to-length coefficients and the ranging biases, span by span."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gputdi.calibration.least_squares import Solution, solve
from gputdi.calibration.overview import Overview
from gputdi.calibration.ranging import TOLERABLE_ERROR
from gputdi.calibration.source import ParallelMap
from gputdi.calibration.tilt_equations import (
    Part,
    TiltWindow,
    can_subtract_clocks,
    channels_and_eta,
    equations_in,
    shortened,
)
from gputdi.engine.evaluator import Evaluator
from gputdi.errors import Fix, InputError
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.measurements import Measurements
from gputdi.records.tilt import COUPLINGS, TTLFit
from gputdi.utils import defaults
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.intervals import Run

# Gives the samples from start to stop, after the steps that come before the tilt's.
Loader = Callable[[int, int], Measurements]
# Unless told otherwise, a record is cut into so many spans.
_SPANS = 16
# In seconds. Within a window the delays count as constant, and clocks drift by under 10 ms.
_WINDOW = 9000.0
# A record is fitted on about this many windows, or on one in each span if that is more.
_WINDOWS = 32
_SHORTEST_SPAN = 1024  # samples
# Priors keep what the data cannot tell at zero: m/rad for the couplings, and metres for the biases.
_PRIOR = np.array([0.02] * COUPLINGS + [300.0] * 6)
# Two fits of the same 30 values differ by a larger chi-squared once in a million times.
_SAME_VALUES = 82.0
# A span with so many times the noise of its stretch's best is left out.
_RUINED = 4.0
# A GPU's host pays for each operation, whatever its size. A processor wants its caches instead.
_SPANS_AT_ONCE_ON_A_GPU = 16
# The taper's ramps blur the equations, so that a bias comes out up to 4% too small. Biases of more
# standard errors than this are taken off the delays, and the span is fitted again.
_LARGE_BIAS = 5.0
# Of a value's variance. A share of the noise that is smaller than this is lost in rounding.
_LEAST_SCATTER = 1e-6
# A span is fitted at most so many times. Biases of thousands of kilometres take about eight.
_PASSES = 12
# In metres. Biases that are in doubt by more than this after those passes are not known.
_SETTLED = TOLERABLE_ERROR * SPEED_OF_LIGHT
# Laser noise from a large bias hides that bias, and a narrow prior would hold it back. So the
# biases' prior is at least so many times as wide as the largest that was found so far.
_WIDENING = 3.0
# In samples. Later steps leave room for a stencil to move by one.
_LARGEST_BIAS = 0.5


class _Span(NamedTuple):
    windows: list[Run]  # in the order in which to try them
    wanted: int
    stretch: int
    epoch: int


class _Fit(NamedTuple):
    time: float  # the mean time of the data that were used
    values: np.ndarray
    covariance: np.ndarray
    of_noise: np.ndarray  # as in a `Solution`
    samples: int  # in its span
    stretch: int
    used: int  # the samples that were fitted


def fit_tilt(
    load: Loader,
    overview: Overview,
    stretches: Sequence[tuple[Run, int]],
    span: float | None,
    order: int,
    backend: str,
    parallel_map: ParallelMap,
) -> TTLFit:
    """The values may jump between `stretches`, each of which comes with its epoch."""
    probe, (t0, fs, _) = overview.probe, overview.tables.delay_table.sampling
    clock = can_subtract_clocks(probe)
    evaluators = [channels_and_eta(probe, each.tables, clock, order) for each in overview.epochs]
    size = overview.span[1] - overview.span[0]
    length = fs * (span or float(np.clip(size / fs / _SPANS, *defaults.TILT_SPAN_LIMITS)))
    spans = list(_spans(stretches, fs, length))
    at_once = _SPANS_AT_ONCE_ON_A_GPU if backend == "cuda" else 1
    batches = [spans[k : k + at_once] for k in range(0, len(spans), at_once)]
    with one_blas_thread():
        fitted = parallel_map(_SpanFit(load, evaluators, backend, fs), batches)
        found = [fit for batch in fitted for fit in batch if fit]
    if not found:
        raise InputError(
            "the record is too short, or too broken by gaps, to fit tilt-to-length coefficients. "
            "Give known ones, or a longer stretch"
        )
    found = _without_ruined_spans(found)
    edges, fits = [overview.span[0] - 0.5], found[:1]
    for fit in found[1:]:
        last = fits[-1]
        if fit.stretch != last.stretch and (pooled := _pooled(last, fit, length)):
            fits[-1] = pooled
            continue
        if fit.stretch != last.stretch:
            gap = stretches[last.stretch][0][1] + stretches[fit.stretch][0][0]
            edges.append(gap // 2 - 0.5)
        fits.append(fit)
    times, history, covariances, *_ = map(np.array, zip(*fits, strict=True))
    return TTLFit(times, history, covariances, t0 + np.array([*edges, overview.span[1] - 0.5]) / fs)


def has_biases(fit: TTLFit) -> bool:
    """Whether the biases stand out. Taking off mere noise would harm other combinations."""
    biases, covariances = fit.history[:, COUPLINGS:], fit.covariances[:, COUPLINGS:, COUPLINGS:]
    if not covariances.any():
        return bool(biases.any())
    chi_squared = (biases * np.linalg.solve(covariances, biases[..., None])[..., 0]).sum()
    return bool(chi_squared > 2 * biases.size + 8 * math.sqrt(2 * biases.size))


def are_consistent(difference: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether two fits may be of the same values, given the sum of their covariances."""
    return bool(difference @ np.linalg.solve(covariance, difference) <= _SAME_VALUES)


def _without_ruined_spans(fits: list[_Fit]) -> list[_Fit]:
    """Drop the spans whose data were so loud that their values would spoil their neighbours'."""
    errors = np.sqrt([np.median(np.diag(fit.covariance)[:COUPLINGS]) for fit in fits])
    # A span that gaps have shortened is less sure too, but only as the root of its length.
    noise = errors * np.sqrt([fit.used for fit in fits])
    least: dict[int, float] = {}
    for fit, own in zip(fits, noise, strict=True):
        least[fit.stretch] = min(own, least.get(fit.stretch, np.inf))
    return [
        fit for fit, own in zip(fits, noise, strict=True) if own <= _RUINED * least[fit.stretch]
    ]


def _pooled(first: _Fit, second: _Fit, length: float) -> _Fit | None:
    """One fit for two short stretches, if the values did not change in the gap between them."""
    difference = second.values - first.values
    samples = first.samples + second.samples
    total = first.covariance + second.covariance
    if samples > 1.5 * length or not are_consistent(difference, total):
        return None
    gain = np.linalg.solve(total, first.covariance).T
    covariance = first.covariance - gain @ first.covariance
    time = (first.time * first.samples + second.time * second.samples) / samples
    values = first.values + gain @ difference
    return _Fit(
        time,
        values,
        (covariance + covariance.T) / 2,
        np.minimum(first.of_noise, second.of_noise),
        samples,
        second.stretch,
        first.used + second.used,
    )


def _spans(stretches: Sequence[tuple[Run, int]], fs: float, length: float) -> Iterator[_Span]:
    sizes = [stop - start for (start, stop), _ in stretches]
    longest = max(_WINDOW * fs, 4096)
    counts = [max(min(round(size / length), size // _SHORTEST_SPAN), 1) for size in sizes]
    for number, ((samples, epoch), count) in enumerate(zip(stretches, counts, strict=True)):
        for low, high in pairwise(np.linspace(*samples, count + 1)):
            edges = np.linspace(low, high, max(round((high - low) / longest), 1) + 1)
            windows = list(pairwise(edges.astype(int).tolist()))
            wanted = min(max(_WINDOWS // sum(counts), 1), len(windows))
            chosen = ((np.arange(wanted) + 0.5) * len(windows) / wanted).astype(int).tolist()
            spare = [window for k, window in enumerate(windows) if k not in chosen]
            yield _Span([windows[k] for k in chosen] + spare, wanted, number, epoch)


@dataclass(frozen=True)
class _SpanFit:
    load: Loader
    evaluators: list[Evaluator]  # by epoch
    backend: str
    fs: float

    def __call__(self, spans: list[_Span]) -> list[_Fit | None]:
        """Fit each span, and fit it again without its biases for as long as those are large."""
        fits: list[_Fit | None] = [None] * len(spans)
        taken_off = np.zeros((len(spans), _PRIOR.size))
        doubts = np.zeros(len(spans))
        unsettled = list(range(len(spans)))
        for _ in range(_PASSES):
            rests = self._fits([spans[k] for k in unsettled], taken_off[unsettled, COUPLINGS:])
            for number, rest in zip(list(unsettled), rests, strict=True):
                fits[number] = rest and rest._replace(values=rest.values + taken_off[number])
                biases = taken_off[number, COUPLINGS:]
                doubts[number] = _doubt_of_biases(rest) if rest else 0.0
                if rest and doubts[number]:
                    biases += rest.values[COUPLINGS:]
                else:
                    unsettled.remove(number)
            if not unsettled or np.abs(taken_off).max() > _LARGEST_BIAS * SPEED_OF_LIGHT / self.fs:
                break
        if doubts.max() > _SETTLED:
            raise InputError(
                "the fit of the ranging biases does not converge: it has reached "
                f"{np.abs(taken_off).max() / 1e3:.3g} km, and the data ask for more. Check the "
                "pseudoranges and their wraps",
                Fix("go without the fit, with {}", "ttl", False),
            )
        return fits

    def _fits(self, spans: list[_Span], biases: np.ndarray) -> list[_Fit | None]:
        parts = self._parts(spans, biases, whole=False)
        # Where transients leave no run long enough, they stay in and count as noise.
        if crowded := [number for number, own in enumerate(parts) if not own]:
            again = self._parts([spans[k] for k in crowded], biases[crowded], whole=True)
            for number, own in zip(crowded, again, strict=True):
                parts[number] = own
        solutions = _solutions(parts, biases)
        return [
            _Fit(
                float(
                    np.average([each.time for each in own], weights=[each.samples for each in own])
                ),
                *solutions[number],
                sum(stop - start for start, stop in span.windows),
                span.stretch,
                sum(each.samples for each in own),
            )
            if own
            else None
            for number, (span, own) in enumerate(zip(spans, parts, strict=True))
        ]

    def _parts(self, spans: list[_Span], biases: np.ndarray, whole: bool) -> list[list[Part]]:
        """Take each span's windows in turn, until it has the data of as many as it wants."""
        parts = [list[Part]() for _ in spans]
        used = np.zeros(len(spans))
        for turn in range(max(len(span.windows) for span in spans)):
            wanting = {
                number: span.windows[turn]
                for number, span in enumerate(spans)
                if turn < len(span.windows) and used[number] <= span.wanted - 0.5
            }
            if not wanting:
                break
            windows = [self._window(run, spans[k].epoch, biases[k]) for k, run in wanting.items()]
            found = equations_in(windows, self.backend, whole)
            for (number, (start, stop)), own in zip(wanting.items(), found, strict=True):
                parts[number] += own
                used[number] += sum(each.samples for each in own) / (stop - start)
        return parts

    def _window(self, run: Run, epoch: int, biases: np.ndarray) -> TiltWindow:
        data = shortened(self.load(*run), biases[:, None]) if biases.any() else self.load(*run)
        return TiltWindow.of(data, self.evaluators[epoch], self.backend)


def _prior_beside(biases: np.ndarray) -> np.ndarray:
    """The priors' widths for a span from whose delays these metres were taken off."""
    prior = _PRIOR.copy()
    prior[COUPLINGS:] = prior[COUPLINGS:].clip(_WIDENING * np.abs(biases).max())
    return prior


def _solutions(parts: list[list[Part]], biases: np.ndarray) -> dict[int, Solution]:
    """The solution of each span with data. Spans with one prior go together."""
    by_prior = defaultdict(list)
    for number in (number for number, own in enumerate(parts) if own):
        by_prior[tuple(_prior_beside(biases[number]))].append(number)
    solutions: dict[int, Solution] = {}
    for prior, numbers in by_prior.items():
        problems = [[part.equations for part in parts[number]] for number in numbers]
        solutions.update(zip(numbers, solve(problems, np.array(prior)), strict=True))
    return solutions


def _doubt_of_biases(fit: _Fit) -> float:
    """In metres: the largest bias, with its error, of those that stand out; 0 if none does.

    They must stand out from the scatter that noise alone gives them.
    """
    variances = np.diag(fit.covariance)
    of_noise = np.maximum(fit.of_noise, _LEAST_SCATTER * variances)
    is_large = fit.values**2 > _LARGE_BIAS**2 * of_noise
    return float(np.sqrt((is_large * (fit.values**2 + variances))[COUPLINGS:].max()))
