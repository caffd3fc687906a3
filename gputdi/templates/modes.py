"""From the amplitudes and phases of a wave's modes, on a few times, to combinations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import Combinations
from gputdi.algebra.combination import Combination
from gputdi.algebra.paths import LINKS
from gputdi.backends.template_jobs import CENTRE_ROWS, COEFFICIENTS, MODE_PARTS, ROWS_EACH, ModeJob
from gputdi.engine.devices import backend_name, finish_uploads, template_kernels
from gputdi.engine.plan import DEFAULT_COMBINATIONS, keyed_combinations
from gputdi.errors import InputError, warn
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import Orbits, stretched, turning_rate
from gputdi.records.metadata import Settings
from gputdi.records.result import TDI, key_among
from gputdi.templates.common import (
    OVERHANG,
    Detector,
    Skies,
    detector_of,
    sky_axes,
    template_result,
)
from gputdi.templates.events import events_of
from gputdi.utils import limits
from gputdi.utils.arrays import (
    Array,
    device_of,
    moved,
    namespace,
    on_arrays_device,
    on_device,
    to_host,
)
from gputdi.utils.checks import real_array, real_parts, whole_number

# In turns of the arms: the step at which quintics follow the geometry to 1e-10.
_TURN_STEP = 0.008
# In seconds: the step for arms that hardly turn.
_LONGEST_STEP = 250_000.0
# Tables span whole blocks of so many steps, so that nearby calls share one.
_BLOCK = 32
# As a share of the result's rms: the estimated error of its splines at which to warn.
_WARN_ABOVE = 1e-4
# A quintic spline errs by about this times the jump of its last coefficient, times the step^5. Far
# from the ends and on even steps the factor is 0.11. The ends and uneven steps make up the rest.
_ERROR_OF_A_JUMP = 0.4
# Times that are further apart than this share of the arms' turn may miss the turning altogether.
_COARSEST_TURN = 0.125
# In seconds: a wave must be given for so long before and after a record, to reach the spacecraft.
LEAD_TIME = 1000.0


@on_arrays_device
def modes_to_tdi(
    times: Any,
    plus: Any,
    cross: Any,
    phase: Any,
    sky: Skies,
    orbits: Orbits | Instrument,
    combinations: Combinations = DEFAULT_COMBINATIONS,
    backend: str | None = None,
    *,
    laser_frequency: float | None = None,
) -> SparseTDI:
    """Compute the combinations' response to a wave that is given by its modes on a few times.

    h+ is the real part of the sum over modes of `plus * exp(i phase)`, and hx likewise.

    Parameters
    ----------
    times : array
        At least six rising barycentric times in seconds, of any spacing, with shape (knots,) or
        (batch, knots). They are read on the host.
    plus, cross : array
        Complex amplitudes, NumPy or CuPy, of shape (knots,), (modes, knots) or (batch, modes,
        knots).
    phase : array
        In radians, unwrapped. It broadcasts with the amplitudes.
    sky : Sky, list of Sky, or array
        One position, or one for each row. A `Sky`'s frame fixes the polarisation axes. An array
        holds ecliptic (longitude, latitude) in radians, with shape (2,) or (batch, 2).
    orbits : Orbits or Instrument
        Orbits from `read_orbits` or `gputdi.model`, or an instrument, which also gives the laser
        frequency.
    combinations : str, Combination, sequence or mapping
        One or several of anything that `gputdi.combination` takes, or a mapping from names of your
        own to combinations.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default CuPy arrays take "cuda", and NumPy arrays take "cpu".
    laser_frequency : float, optional
        In Hz. The result carries it, for conversion to Hz. The default is the instrument's, or
        2.816e14 for bare orbits.

    Returns
    -------
    mapping
        `waves[key]` is a combination's complex envelope, and the combination is the real part of
        the sum over modes of `waves[key] * exp(i waves.phase)`, at `waves.times`.
        `waves.sampled(fs, size, t0)` gives a `TDI` in fractional frequency.

    Raises
    ------
    InputError
        If the shapes do not match, the times do not rise, or the orbits do not cover them.
    BackendError
        If the back end cannot run on this machine.

    Warns
    -----
    DataWarning
        If the times are too few for the wave or the orbit. This is not checked for CuPy arrays.

    Examples
    --------
    >>> times = np.linspace(0, 3e7, 64)
    >>> orbits, sky = gputdi.model.Orbits.keplerian(), gputdi.model.Sky(1.0, 0.3)
    >>> waves = gputdi.modes_to_tdi(times, 1e-22, -1e-22j, 0.03 * times, sky, orbits)
    >>> waves["X2"].shape, waves.sampled(fs=0.1, size=1000, t0=1e6)["X2"].shape
    ((64,), (1000,))
    """
    waves = sparse_response(
        times, plus, cross, phase, sky, orbits, combinations, backend, laser_frequency
    )
    if waves._on_host and (cause := coarseness(waves, times)):
        warn(cause)
    return waves


@on_arrays_device
def sparse_response(
    times: Any,
    plus: Any,
    cross: Any,
    phase: Any,
    sky: Skies,
    orbits: Orbits | Instrument,
    combinations: Combinations,
    backend: str | None = None,
    laser_frequency: float | None = None,
) -> SparseTDI:
    """`modes_to_tdi` without the check of its knots."""
    detector = detector_of(orbits, laser_frequency)
    keyed = keyed_combinations(combinations)
    knots = _checked_times(times)
    values, shape = _checked_modes(plus, cross, phase, knots.shape)
    name = backend_name(backend, values)
    on_host = not on_device(values)
    xp, batch = template_kernels(name).xp, len(values)
    with device_of(values):
        span = float(knots.min()), float(knots.max())
        job, support = _job(detector.orbits, tuple(keyed.values()), span, name)
        axes = sky_axes(sky, detector.orbits.frame, batch)
        values = moved(values, xp)
        axes = moved(axes, xp) + xp.zeros((3, 3, batch))
        knots = moved(knots, xp) + xp.zeros((batch, 1))
        shown, envelopes = _envelopes(job, len(keyed), knots, values, axes, name)
        cycles = values[..., : envelopes.shape[-1]]
    return SparseTDI(shown, cycles, envelopes, keyed, shape, detector, support, name, on_host)


def sampled_response(
    modes: Sequence[Any],
    orbits: Orbits,
    combinations: Combinations,
    sampling: tuple[float, float, int],
    backend: str | None,
) -> Array:
    """Waves in fractional frequency, as (batch, combinations, samples) on the back end.

    `modes` are the first five arguments of `modes_to_tdi`, and `sampling` is the first time in
    seconds, the rate in Hz and the count. Samples that the modes do not cover are 0.
    """
    times, plus, cross, phase, sky = modes
    start, fs, size = sampling
    waves = sparse_response(times, plus, cross, phase, sky, orbits, combinations, backend)
    return waves.sampled_rows(fs, size, start, 0.0)


def _envelopes(
    job: ModeJob, outputs: int, knots: Array, values: Array, axes: Array, backend: str
) -> tuple[Array, Array]:
    """The times at which knots (batch, knots) show, and (batch, knots, outputs, modes).

    `values` (batch, knots, part and mode) hold each mode's phase in cycles, and the real and
    imaginary parts of its plus and cross amplitudes. `axes` are k, u and v, as (3, xyz, batch).
    """
    kernels = template_kernels(backend)
    xp, (batch, count, series) = kernels.xp, values.shape
    splines = xp.empty((batch, count, COEFFICIENTS, series))
    shown = xp.empty((batch, count))
    envelopes = xp.empty((batch, count, outputs, series // MODE_PARTS), dtype=complex)
    kernels.splines(knots, values, splines)
    axes = xp.ascontiguousarray(axes.transpose(2, 0, 1))
    kernels.modes(job, knots, splines, axes, shown, envelopes)
    return shown, envelopes


@dataclass(frozen=True, eq=False, repr=False)
class SparseTDI(Mapping[Any, Array]):
    """Each combination is the real part of the sum over modes of `self[key] * exp(i self.phase)`.

    Those two have the shape of the modes that were given, and `times` has that of their knots.
    """

    _times: Array  # (batch, knots)
    _cycles: Array  # (batch, knots, modes)
    _envelopes: Array  # (batch, knots, combinations, modes)
    combinations: Mapping[Any, Combination]
    _shape: tuple[int, ...]
    _detector: Detector
    _support: float  # seconds by which a result reads the wave before and after its own time
    _backend: str
    _on_host: bool

    @property
    def _example(self) -> Array:
        return self._times

    @property
    def times(self) -> Array:
        """The barycentric times at which the wave's knots show in the result, in seconds."""
        return self._handed_out(self._times if len(self._shape) == 3 else self._times[0])

    @property
    @on_arrays_device
    def phase(self) -> Array:
        """The modes' phases at `times`, in radians."""
        return self._handed_out(2 * np.pi * self._cycles.swapaxes(1, 2).reshape(self._shape))

    @on_arrays_device
    def __getitem__(self, key: Any) -> Array:
        row = list(self.combinations).index(key_among(self.combinations, key))
        return self._handed_out(self._envelopes[:, :, row].swapaxes(1, 2).reshape(self._shape))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.combinations)

    def __len__(self) -> int:
        return len(self.combinations)

    def sampled(self, fs: float, size: int, t0: float = 0.0) -> TDI:
        """The combinations at the times t0 + n / fs, in fractional frequency.

        Samples that need the wave beyond its first or last time are NaN.
        """
        fs = limits.RATE.checked("the sampling rate fs", fs)
        t0 = limits.TIME.checked("t0", t0)
        rows = self.sampled_rows(fs, whole_number("size", size, 1, limits.MOST_SAMPLES), t0, np.nan)
        rows = self._handed_out(rows.swapaxes(0, 1) if len(self._shape) == 3 else rows[0])
        orbits = self._detector.orbits
        light_times = dict(zip(LINKS, orbits(np.clip(t0, *orbits.span)).tolist(), strict=True))
        settings = Settings.of(backend=self._backend, light_times=light_times)
        return template_result(rows, self.combinations, (t0, fs), self._detector, settings)

    @on_arrays_device
    def sampled_rows(self, fs: float, size: int, t0: float, fill: float) -> Array:
        """The samples as (batch, combinations, size) on the back end, with `fill` for the NaN."""
        kernels = template_kernels(self._backend)
        shape = (len(self), len(self._times), size)
        limits.check_memory(8 * math.prod(shape), "these samples", "Ask for fewer at a time")
        out = kernels.xp.empty(shape)
        kernels.sample_modes(self._times, self._splines, (t0, 1 / fs), out)
        first = (self._times[:, :1] + (self._support - t0)) * fs
        last = (self._times[:, -1:] - (self._support + t0)) * fs
        if on_device(out):
            index = kernels.xp.arange(size)
            return kernels.xp.where((index >= first) & (index <= last), out, fill).swapaxes(0, 1)
        for row, (low, high) in enumerate(np.clip(np.hstack([first, last + 1]), 0, size)):
            out[:, row, : math.ceil(low)] = out[:, row, int(high) :] = fill
        return out.swapaxes(0, 1)

    def each(self) -> Iterator[SparseTDI]:
        """The waves of a batch, one at a time."""
        for row in (slice(k, k + 1) for k in range(len(self._times))):
            parts = {name: getattr(self, name)[row] for name in ("_times", "_cycles", "_envelopes")}
            yield replace(self, **parts, _shape=self._shape[-2:])

    @property
    def dense_rate(self) -> float:
        """In Hz: three samples to the fastest cycle of a loud mode."""
        sizes = np.abs(to_host(self._envelopes)).max(axis=2)
        frequencies = np.abs(to_host(self._splines)[:, :, 1, : sizes.shape[-1]])
        return max(3 * float(frequencies[sizes >= 1e-3 * sizes.max()].max()), 1e-3)

    @on_arrays_device
    def densely(self) -> TDI:
        """`sampled` over all the times, at `dense_rate`."""
        times, fs = to_host(self._times), self.dense_rate
        return self.sampled(fs, math.ceil(np.ptp(times) * fs), float(times.min()))

    @property
    def _splines(self) -> Array:
        # On a GPU they are made anew, since another stream might still be writing kept ones.
        return self._fitted_splines() if on_device(self._times) else self._kept_splines

    @cached_property
    def _kept_splines(self) -> Array:
        return self._fitted_splines()

    def _fitted_splines(self) -> Array:
        kernels = template_kernels(self._backend)
        envelopes = self._envelopes.view(np.float64).reshape(*self._times.shape, -1)
        values = kernels.xp.concatenate([self._cycles, envelopes], axis=-1)
        splines = kernels.xp.empty((*self._times.shape, COEFFICIENTS, values.shape[-1]))
        kernels.splines(self._times, kernels.xp.ascontiguousarray(values), splines)
        return splines

    def _handed_out(self, values: Array) -> Array:
        return to_host(values) if self._on_host else values


def _checked_times(times: Any) -> np.ndarray:
    knots = to_host(real_array("times", times, "times to the microsecond", "s"))
    if knots.ndim not in (1, 2) or knots.shape[-1] < 6 or not knots.size:
        raise InputError(f"times need the shape (knots,), with six or more, not {knots.shape}")
    if not (knots[..., 1:] > knots[..., :-1]).all() or not np.abs(knots).max() < limits.TIME.most:
        raise InputError(f"times must rise from each to the next, and lie from {limits.TIME}")
    return knots


def _checked_modes(
    plus: Any, cross: Any, phase: Any, of_times: tuple[int, ...]
) -> tuple[Array, tuple[int, ...]]:
    """The series as the kernels take them, (batch, knots, part and mode), and the modes' shape."""
    phase = real_array("phase", phase, "phases to a microradian", "rad")
    with device_of(phase):
        parts = [phase / (2 * np.pi)]
    for name, amplitude in (("plus", plus), ("cross", cross)):
        parts += (*real_parts(name, amplitude), 0.0)[:2]
    try:
        shape = np.broadcast_shapes(*(getattr(part, "shape", ()) for part in parts))
    except ValueError:
        shape = ()
    if (
        not 1 <= len(shape) <= 3
        or shape[-1] != of_times[-1]
        or of_times[:-1] not in ((), shape[:-2])
    ):
        raise InputError(
            f"for times of shape {of_times}, plus, cross and phase need the shape (knots,), "
            f"(modes, knots) or (batch, modes, knots), not {parts[1].shape}, {parts[3].shape} and "
            f"{parts[0].shape}"
        )
    xp = namespace(*parts)
    batch, modes, count = (1, 1, *shape)[-3:]
    with device_of(next(filter(on_device, parts), None)):
        values = xp.empty((batch, count, MODE_PARTS, modes))
        for number, part in enumerate(parts):
            values[:, :, number].swapaxes(1, 2)[:] = (
                part if isinstance(part, float) else moved(part, xp)
            )
    if xp is np and not np.isfinite(values).all():
        raise InputError("plus, cross and phase must be finite. Give an ended mode as zeros")
    return values.reshape(batch, count, -1), shape


def _job(
    orbits: Orbits, combinations: tuple[Combination, ...], span: tuple[float, float], backend: str
) -> tuple[ModeJob, float]:
    if span[0] < orbits.span[0] or span[1] > orbits.span[1] or orbits.holes.size:
        stretched(orbits, OVERHANG)(np.linspace(*span, 1000))
    step = _step_of(orbits)
    blocks = (
        math.floor((span[0] - OVERHANG) / step / _BLOCK),
        math.ceil((span[1] + OVERHANG) / step / _BLOCK),
    )
    xp = template_kernels(backend).xp
    device = xp.cuda.runtime.getDevice() if backend == "cuda" else None
    return _tabulated(orbits, combinations, blocks, xp, device)


@lru_cache(maxsize=8)
def _step_of(orbits: Orbits) -> float:
    start, stop = (0.0, 3e7) if math.isinf(orbits.span[0]) else orbits.span
    return _TURN_STEP / max(turning_rate(orbits, start, stop), _TURN_STEP / _LONGEST_STEP)


@lru_cache(maxsize=4)
def _tabulated(
    orbits: Orbits,
    combinations: tuple[Combination, ...],
    blocks: tuple[int, int],
    xp: Any,
    device: int | None,
) -> tuple[ModeJob, float]:
    """The job, and the seconds by which a result reads a wave before and after its own time."""
    step, events = _step_of(orbits), events_of(combinations)
    start, stop = np.clip(np.multiply(blocks, _BLOCK * step), *orbits.span)
    times = np.linspace(start, stop, max(math.ceil((stop - start) / step), 6) + 1)
    geometry = events.geometry(orbits, times)
    places = geometry[CENTRE_ROWS:].reshape(-1, ROWS_EACH, times.size)[: events.terms.events]
    ago = places[:, 0]
    radius = np.linalg.norm(places[:, 1:], axis=1).max()
    lag = float(ago.max() + ago.min()) / 2
    table = moved(geometry.T.copy(), xp)
    job = ModeJob(events.terms_on(xp), table, float(start), float(times[1] - times[0]), lag)
    finish_uploads(xp)
    return job, float(np.ptp(ago) / 2 + radius)


def spline_error(waves: SparseTDI) -> float:
    """About the largest share of a wave's rms by which the splines through its knots err."""
    knots = to_host(waves._times)
    splines, envelopes = to_host(waves._splines), to_host(waves._envelopes)
    steps = np.gradient(knots, axis=-1).reshape(-1, knots.shape[-1], 1)
    modes = envelopes.shape[-1]
    errors = (splines[:, :, 6] - splines[:, :, 5]) * (_ERROR_OF_A_JUMP * steps**5)
    parts = envelopes.view(np.float64)
    power = np.einsum("bkcm,bkcm->bkm", parts, parts)
    power = (power[..., ::2] + power[..., 1::2]) * steps
    of_phase = np.minimum(np.square(2 * np.pi * errors[..., :modes]), 1.0)
    rest = errors[..., modes:]
    wrong = (power * of_phase).sum(axis=(1, 2)) + np.einsum("bkj,bkj->b", rest * steps, rest)
    total = power.sum(axis=(1, 2))
    return math.sqrt((wrong / np.where(total, total, np.inf)).max())


def coarseness(waves: SparseTDI, times: Any) -> str | None:
    """A warning's text, if the times that were given for these waves are too few."""
    share = spline_error(waves)
    turns = (
        np.gradient(_checked_times(times), axis=-1).max()
        * _TURN_STEP
        / _step_of(waves._detector.orbits)
    )
    if turns > _COARSEST_TURN and _step_of(waves._detector.orbits) < _LONGEST_STEP:
        cause = f"the constellation turns {turns:.2g} times from one to the next"
    elif share > _WARN_ABOVE:
        cause = f"splines through them err by about {min(share, 1):.1g} of the result"
    else:
        return None
    return (
        f"the times are too few for the wave or the orbit: {cause}. Give more, above all where the "
        "wave changes fast"
    )
