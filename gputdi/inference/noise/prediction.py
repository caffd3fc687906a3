"""A combination's noise by cause, from the instrument alone."""

from __future__ import annotations

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.catalogue import combination as make_combination
from gputdi.algebra.combination import terms_of
from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.inference.noise.budget import NoiseBudget, filtered, instrument_causes
from gputdi.inference.noise.processing_causes import COHERENT_CAUSES, ProcessingCauses, Shifting
from gputdi.model.antialias import checked_oversampling, described_filter
from gputdi.model.clocks import PERFECT_CLOCKS, Pseudoranges
from gputdi.model.instrument import Instrument
from gputdi.model.noise.closure_policy import Closure
from gputdi.model.noise.spectra import planned_treatment
from gputdi.model.noise.treatment import laser_terms
from gputdi.model.transfer import checked_frequencies
from gputdi.records.tilt import as_fit
from gputdi.utils import limits
from gputdi.utils.aliases import Series
from gputdi.utils.arrays import to_host
from gputdi.utils.checks import checked_order, flag


def predict_noise(
    combination: CombinationLike,
    f: Series,
    instrument: Instrument | None = None,
    *,
    fs: float = 4.0,
    order: int = 20,
    oversample: int | None = None,
    time: float = 0.0,
    duration: float = 86400.0,
    clock: bool = True,
    closure: Closure = "auto",
    ttl: bool = False,
) -> NoiseBudget:
    """Predict what `gputdi.process` leaves in a combination, by cause and without data.

    Besides the instrument's noises, the causes are the laser noise that flexing arms, the
    interpolation, ranging biases, aliasing and the anti-alias filter leave, and tilt. Those errors
    of the lasers that add as amplitudes are scaled so that their powers sum to the total.

    Parameters
    ----------
    combination : str or Combination
        Anything that `gputdi.combination` takes.
    f : float or array
        Frequencies in Hz, up to half of `fs`.
    instrument : Instrument, optional
        With its locks, plan, filter, clocks, and the couplings and ranging biases in its `ttl`. The
        default is the paper's LISA.
    fs : float
        The sampling rate in Hz.
    order : int
        The order of the Lagrange interpolation, from 1 to 95.
    oversample : int, optional
        The anti-alias filter runs at so many times `fs`. By default 4.
    time : float
        The middle of the record in seconds, at which the arms and the beat notes are taken.
    duration : float
        The record's length in seconds. The interpolation's error depends on each delay's fraction
        of a sample, and is averaged over that time.
    clock : bool
        Whether clock noise is subtracted.
    closure : {"auto", True, False}
        Whether readout noise is taken out of the sidebands first, as in `gputdi.process`.
    ttl : bool
        Whether the instrument's tilt-to-length noise and ranging biases are subtracted, with their
        true values.

    Returns
    -------
    NoiseBudget
        One-sided PSDs of fractional frequency in 1/Hz, on the host, and no `measured` spectrum.
        `gputdi.plots.budget_plot` draws them.

    Raises
    ------
    InputError
        If a value is out of its limits, or the orbits or the plan do not cover the time.

    Examples
    --------
    >>> lisa = gputdi.model.Instrument(locking="N1-12", antialias=(240, 1.1, 2.9))
    >>> causes = gputdi.inference.predict_noise("X2", [0.9], lisa, order=9).causes
    >>> max(causes, key=lambda name: causes[name][0])
    'interpolation'
    """
    value = make_combination(combination)
    instrument = Instrument() if instrument is None else instrument
    if not isinstance(instrument, Instrument):
        raise InputError("instrument must be gputdi.model.Instrument, such as mission('taiji')")
    fs = limits.RATE.checked("the sampling rate fs", fs)
    f = np.atleast_1d(to_host(checked_frequencies(f)))
    if f.ndim != 1 or not f.size or f.max() > fs / 2:
        raise InputError(f"f must be one row of frequencies, up to half of fs, so {fs / 2:g} Hz")
    time = limits.TIME.checked("the time", time)
    treatment = planned_treatment(value, instrument, time, closure)
    causes = instrument_causes(value, f, instrument, treatment, flag("clock", clock))
    if value.generation < 2 and treatment.flexing:
        # The noise model leaves this out, since it would bury all else.
        lasers = laser_terms(value, f, instrument, treatment.flexing, treatment.locks)
        causes["flexing arms"] = np.sum([abs(term.direct) ** 2 for term in lasers], axis=0)

    ranges = Pseudoranges(instrument.orbits, instrument.clocks or PERFECT_CLOCKS)
    rate = fs * checked_oversampling(instrument.antialias, oversample)
    shifting = Shifting(
        fs,
        checked_order(order),
        limits.DURATION.checked("the duration", duration),
        ranges(np.array([time]))[:, 0],
        ranges.rates(np.array([time]))[:, 0],
        instrument.locks,
        described_filter(instrument.antialias, rate),
        on_one_clock=instrument.clocks is not None,
    )
    processing = ProcessingCauses(shifting, terms_of(value), instrument, f)
    known = None if instrument.ttl is None else as_fit(instrument.ttl)
    causes |= processing.of_shifts()
    causes |= processing.of_calibration(known, known if flag("ttl", ttl) else None)
    biases = list(known.ranging_biases.values()) if known and not ttl else [0.0] * len(LINKS)
    interference = processing.interference(np.array(biases))
    causes |= {name: causes[name] * interference for name in COHERENT_CAUSES if name in causes}
    if not any(psd.any() for psd in causes.values()):
        raise InputError("no noise of this instrument reaches the combination; switch one on")
    name = combination if isinstance(combination, str) else value.name
    return NoiseBudget(str(name), f, None, filtered(causes, shifting.filter, f))
