"""Fits noise levels to the cross spectra of a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import FitError, InputError, warn
from gputdi.inference.noise import scoring
from gputdi.inference.noise.check import SILENT
from gputdi.inference.noise.fit_report import NoiseFit, reported_fit
from gputdi.inference.noise.linear_model import LEVELS, SUFFIXES, LinearModel
from gputdi.inference.noise.periodograms import Periodograms
from gputdi.inference.noise.scoring import CrossSpectra, FittedFactors
from gputdi.inference.residual import Residual, all_keys, keys_of
from gputdi.model.instrument import Instrument
from gputdi.model.noise import Noise
from gputdi.model.noise.shapes import equivalent_levels
from gputdi.model.orbits.span import within_span
from gputdi.quality.known_noise import highest_frequency, keeps_tilt_noise
from gputdi.records.metadata import is_foreign, metadata_of
from gputdi.records.result import TDI
from gputdi.utils import defaults, limits
from gputdi.utils.arrays import finite_runs, on_arrays_device
from gputdi.utils.checks import finite_number, flag

# Another program's data are used up to this share of their sampling rate, below any filter's edge.
_FOREIGN_PASSBAND = 0.3
# The band ends at this share of the first null of X2.
_BELOW_THE_NULL = 0.8
# In Hz: it ends here at the latest.
_HIGHEST = 0.05
# A foreground of free shape is tried, and then kept, if the fit without it has under this chance.
_DOUBTFUL = 2e-3
# The data contradict a fit that misses their power in some band by this factor.
_GROSS = 2.0


class _Request(NamedTuple):
    """What to fit. The first four are checked arguments of `fit_noise`."""

    instrument: Instrument | None = None
    by: str = "all"
    band: tuple[float, float] | None = None
    slope: float | None = None
    skies: Sequence[str] = ()  # those of "foreground" and "background" that were asked for
    seeks_foreground: bool = True  # whether a poor fit tries a foreground of free shape


class _Outcome(NamedTuple):
    fit: NoiseFit
    is_contradicted: bool  # whether the fit misses some band grossly


@on_arrays_device
def fit_noise(
    tdi: TDI,
    combinations: CombinationLike | Sequence[CombinationLike] | None = None,
    instrument: Instrument | None = None,
    *,
    by: Literal["all", "arm", "bench"] = "all",
    band: tuple[float, float] | None = None,
    foreground: bool = False,
    background: bool = False,
    slope: float | None = None,
) -> NoiseFit:
    """Fit the optical-path and test-mass levels, through gaps and beside loud sources.

    Lines and transients are found in the data and left out. A foreground of free shape is fitted
    too, if the data need one.

    Parameters
    ----------
    tdi : TDI
        A result in frequency or fractional units.
    combinations : str or sequence, optional
        The series to use. By default X2, Y2 and Z2, or else the first three that have data.
    instrument : Instrument, optional
        The orbits, the knees, and the other noises, which stay fixed. The default is
        `Instrument.of` the result, with no other noise if the result states none.
    by : {"all", "arm", "bench"}
        Whether all benches share their levels, or each arm's two do, or none.
    band : tuple of float, optional
        In Hz. By default from 0.3 mHz to a little below the first null of X2.
    foreground : bool
        Whether to fit a factor on the Galactic foreground's power too.
    background : bool
        Whether to fit an isotropic background h^2 Omega (f / 1 mHz)^slope too.
    slope : float, optional
        The background's exponent, such as 2/3 for binaries. By default it is fitted.

    Returns
    -------
    NoiseFit
        The levels with their errors. Its `noise` is a `Noise`.

    Raises
    ------
    FitError
        If the fitted model misses the data's power in some band by over a factor of two.
    InputError
        If the stretches between gaps are too short, the data have no noise, or tilt-to-length noise
        was left in. An `instrument` without jitter states that there is no tilt noise.

    Warns
    -----
    DataWarning
        If it misses them by less, and the errors were widened.

    Examples
    --------
    >>> fit = gputdi.inference.fit_noise(gputdi.process(gputdi.simulate(4 * 86400, fs=0.2)))
    >>> round(fit.mean["optical_path"] * 1e12), round(fit.mean["test_mass"] * 1e15)
    (15, 3)
    """
    if by not in SUFFIXES:
        raise InputError(f"by must be 'all', 'arm' or 'bench', not {by!r}")
    if slope is not None:
        slope = finite_number("the slope", slope)
    skies = []
    if flag("foreground", foreground):
        skies.append("foreground")
    if flag("background", background) or slope is not None:
        skies.append("background")
    residual = Residual.of(tdi, _default_keys(tdi) if combinations is None else combinations)
    _check_tilt(tdi, instrument)
    fit, is_contradicted = _fitted(residual, _Request(instrument, by, band, slope, skies))
    if not fit.misfit:
        return fit
    advice = "Fit a background too, narrow the band, or look at `gputdi budget`"
    if is_contradicted:
        error = FitError(f"{fit.misfit}, so they contradict the fitted levels. {advice}")
        error.fit = replace(fit, warnings=(str(error),))
        raise error
    message = f"{fit.misfit}, so the levels' errors were widened by as much. {advice}"
    warn(message)
    return replace(fit, warnings=(message,))


def _check_tilt(tdi: TDI, given: Instrument | None) -> None:
    """Refuse a result with tilt noise, unless the user's instrument says that there is none."""
    jitters = given is None or given.noise.jitter or given.noise.spacecraft_jitter
    if jitters and keeps_tilt_noise(tdi):
        raise InputError(
            "tilt-to-length noise was left in this result, and a spectrum cannot tell it from "
            "optical-path noise. Subtract it first: use `gputdi l1`, `gputdi process --ttl`, or "
            "ttl=True in Python"
        )


def own_instrument(tdi: TDI, seeks_foreground: bool = True) -> Instrument:
    """A result's instrument. Noise levels that the result does not state are fitted if possible.

    A caller that scales the levels to the data in each band need not pay for `seeks_foreground`.
    """
    metadata = metadata_of(tdi)
    # Only another program's result is fitted, and only if it states neither levels (`noise`) nor
    # measured spectra (`noise_estimates`).
    if metadata.noise or metadata.noise_estimates or not is_foreign(tdi):
        return Instrument.of(tdi)
    try:
        residual = Residual.of(tdi, _default_keys(tdi))
        fit = _fitted(residual, _Request(seeks_foreground=seeks_foreground)).fit
    except InputError:  # as for a record that is too short to measure
        return Instrument.of(tdi)
    # Levels far below the default ones are the rounding of a signal that was injected alone.
    is_silent = all(fit.mean[level] < SILENT * getattr(Noise, level) for level in LEVELS)
    return Instrument.of(tdi) if is_silent else fit.instrument


def _default_keys(tdi: TDI) -> list[Any]:
    """X2, Y2 and Z2, or else the first three channels, as far as they have any data."""
    keys = keys_of(tdi, all_keys(tdi))
    with_data = [key for key in keys if finite_runs(tdi[key])]
    michelsons = [key for key in with_data if key in ("X2", "Y2", "Z2")]
    # If none has data, one is still named, so that the fit can refuse it by name.
    return michelsons or with_data[:3] or keys[:1]


def _fitted(residual: Residual, request: _Request) -> _Outcome:
    """Fit the levels and any sky to a residual, and hold the fit against the data.

    A sky is the Galactic foreground or an isotropic background. The model is a sum of parts, one
    for each level and sky, and what is fitted is a factor on each part's power.
    """
    nominal = _nominal(residual.tdi, request.instrument)
    periodograms = Periodograms.of(residual, _checked_band(residual, nominal, request.band))
    if not periodograms.transforms.any():
        raise InputError("the data have no noise to measure")
    model = LinearModel.of(residual, periodograms, nominal, request.by, list(request.skies))
    spectra, rough_factors = _spectra_and_rough_factors(model)
    model, fit = _with_slope(model, spectra, rough_factors, request.slope)

    if request.seeks_foreground and _is_doubtful(model, spectra, fit):
        skies = list(dict.fromkeys(["foreground", *request.skies]))
        usual_shape = LinearModel.of(residual, periodograms, nominal, request.by, skies)
        model, fit = _with_better_foreground(model, fit, usual_shape, spectra, request.slope)

    bands = scoring.band_powers(model, spectra, fit.factors)
    # A fitted slope was held at its best value so far. Now its error joins those of the factors.
    if "background" in request.skies and request.slope is None:
        fit = scoring.with_free_slope(model, spectra, fit)
    # `worst` is the band that the fit misses most, or None if it misses none beyond doubt.
    is_gross = bands.worst is not None and not 1 / _GROSS < bands.ratios[bands.worst] < _GROSS
    return _Outcome(reported_fit(model, fit, bands, nominal, request.by), is_gross)


def _spectra_and_rough_factors(model: LinearModel) -> tuple[CrossSpectra, np.ndarray]:
    """The cross spectra without lines and transients, and the factors of a first fit.

    Lines and transients are found against a model. So they are sought twice: against the nominal
    levels for the first fit, and then against that fit.
    """
    first = scoring.noise_spectra(model, model.nominal_factors)
    rough = scoring.fitted_factors(model, first, scoring.starting_factors(model, first))
    return scoring.noise_spectra(model, rough.factors), rough.factors


def _is_doubtful(model: LinearModel, spectra: CrossSpectra, fit: FittedFactors) -> bool:
    """Whether a right model would seldom miss the data's power by as much as this fit does."""
    return scoring.band_powers(model, spectra, fit.factors).chance < _DOUBTFUL


def _with_slope(
    model: LinearModel, spectra: CrossSpectra, start: np.ndarray, slope: float | None
) -> tuple[LinearModel, FittedFactors]:
    """The fit from the factors `start`, with any background at `slope` or else at its best one."""
    if "background" in model.names:
        model = model.with_slope(
            scoring.best_slope(model, spectra, start) if slope is None else slope
        )
    return model, scoring.fitted_factors(model, spectra, start)


def _with_better_foreground(
    model: LinearModel,
    fit: FittedFactors,
    usual_shape: LinearModel,
    spectra: CrossSpectra,
    slope: float | None,
) -> tuple[LinearModel, FittedFactors]:
    """The fit with a foreground of free shape, if Wilks' test prefers that to the given fit.

    `usual_shape` is `model` with a foreground of the usual shape among its parts.
    """
    from scipy.special import chdtrc

    free, free_fit = _with_free_foreground(usual_shape, spectra, slope)
    before = scoring.minus_log_likelihood(model, spectra, fit.factors)
    chi_square_gain = 2 * (before - scoring.minus_log_likelihood(free, spectra, free_fit.factors))
    added_parts = len(free.names) - len(model.names)
    is_better = chdtrc(added_parts, max(chi_square_gain, 0.0)) < _DOUBTFUL
    return (free, free_fit) if is_better else (model, fit)


def _with_free_foreground(
    usual_shape: LinearModel, spectra: CrossSpectra, slope: float | None
) -> tuple[LinearModel, FittedFactors]:
    """Fit a foreground of the usual shape, and from there one of free shape."""
    usual_start = scoring.starting_factors(usual_shape, spectra)
    usual_factors = scoring.fitted_factors(usual_shape, spectra, usual_start).factors
    free = usual_shape.with_free_foreground(usual_factors[usual_shape.names.index("foreground")])
    level_factors = usual_factors[: len(free.level_names)]
    # This fit starts from its priors' centres: the mean levels, and the usual shape just fitted.
    prior_centres, _ = free.priors(free.padded(level_factors))
    return _with_slope(free, spectra, prior_centres, slope)


def _nominal(tdi: TDI, given: Instrument | None) -> Instrument:
    """The instrument with single numbers for the two fitted levels, which are the fit's units."""
    instrument = given or Instrument.of(tdi)
    noise = instrument.noise
    if not (given or metadata_of(tdi).noise):
        # Nobody states the other noises, so none is assumed.
        noise = Noise(laser=0, clock=0, sideband=0, optical_bench=0, fibre=0)
    units = {}
    for name in LEVELS:
        # A level may differ by bench or be a function of frequency, so a mean stands for it. Zero
        # cannot be a unit, and gives way to the default level.
        own_level = float(np.mean(equivalent_levels(noise, name)))
        units[name] = own_level or getattr(Noise, name)
    return replace(instrument, noise=replace(noise, **units))


def _checked_band(residual: Residual, instrument: Instrument, band: Any) -> tuple[float, float]:
    """The user's band in Hz, or else the default."""
    if band is None:
        return usual_band(residual, instrument)
    low, high = limits.checked_band(band)
    if not low < high <= residual.highest:
        raise InputError(f"the band must rise, and end by {residual.highest:g} Hz")
    return low, high


def usual_band(residual: Residual, instrument: Instrument) -> tuple[float, float]:
    """The band in Hz that `fit_noise` takes by default."""
    tdi = residual.tdi
    orbits = instrument.orbits
    light_time = float(orbits(within_span(orbits, residual.sampling.start)).max())
    first_null = 1 / (4 * light_time)
    # Our own results are used as far as neither interpolation nor downsampling has changed them.
    passband = _FOREIGN_PASSBAND * tdi.fs if is_foreign(tdi) else highest_frequency(tdi)
    return defaults.NOISE_FIT_FROM, min(passband, _BELOW_THE_NULL * first_null, _HIGHEST)
