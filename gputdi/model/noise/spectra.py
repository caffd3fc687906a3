"""The noise spectra of combinations, for any arms."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.algebra.catalogue import combination as make_combination
from gputdi.algebra.combination import Combination
from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.model.beat_notes import beat_notes_at, with_constant_beat_notes
from gputdi.model.frequency_plan import check_span
from gputdi.model.instrument import Instrument
from gputdi.model.noise.closure_policy import (
    Closure,
    NoiseAndBeatNotes,
    closure_helps,
    closure_mode,
)
from gputdi.model.noise.couplings import LinkFactors, shares
from gputdi.model.noise.treatment import (
    NoiseSpectra,
    Treatment,
    noise_terms,
    treated_covariance,
    treated_spectra,
)
from gputdi.model.transfer import checked_frequencies
from gputdi.utils.aliases import Series
from gputdi.utils.arrays import Array, on_arrays_device
from gputdi.utils.checks import flag


@on_arrays_device
def noise_spectra(
    combination: CombinationLike,
    f: Series,
    instrument: Instrument | None = None,
    time: float = 0.0,
    *,
    closure: Closure = "auto",
) -> NoiseSpectra:
    """Compute a combination's noise spectra, source by source.

    Below generation 2, laser noise is left out. A result of `process` records its choice of closure
    in `settings["closure"]`.

    Parameters
    ----------
    combination : str or Combination
        Anything that `gputdi.combination` takes.
    f : float or array
        Frequencies in Hz, as a NumPy or CuPy array of any shape.
    instrument : Instrument, optional
        The orbits, noise levels and beat notes. The default is the paper's LISA.
    time : float
        The time in seconds at which the constellation is frozen.
    closure : {"auto", True, False}
        Whether to apply closure, which removes readout noise from the sidebands before clock
        subtraction. "auto" applies it where the predicted noise falls by over 10%. False is the
        paper's method.

    Returns
    -------
    NoiseSpectra
        One-sided PSDs of fractional frequency in 1/Hz: `optical_path`, `test_mass`, `clock`,
        `sideband`, `modulation` and `laser`. `floor` is the sum of the first two, and `total()` is
        what remains after clock subtraction.

    Raises
    ------
    InputError
        If a frequency is out of its limits, or the orbits do not cover the time.

    Examples
    --------
    >>> spectra = gputdi.model.noise_spectra("X2", 1e-3)
    >>> round(float(np.sqrt(spectra.total() / spectra.floor)), 2)
    1.0
    """
    value = make_combination(combination)
    instrument = instrument or Instrument()
    treatment = planned_treatment(value, instrument, time, closure)
    return treated_spectra(value, checked_frequencies(f), instrument, treatment)


@on_arrays_device
def noise_covariance(
    combinations: Iterable[CombinationLike],
    f: Series,
    instrument: Instrument | None = None,
    time: float = 0.0,
    *,
    clock_subtracted: bool = True,
    closure: Closure = "auto",
) -> Array:
    """Compute the one-sided cross spectra of several combinations' noise.

    Element [a, b] is the mean of a's Fourier transform times the conjugate of b's, with NumPy's
    sign of the transform. The diagonal is `noise_spectra(...).total()`.

    Parameters
    ----------
    combinations : iterable
        n of anything that `gputdi.combination` takes.
    f : float or array
        Frequencies in Hz, as a NumPy or CuPy array of any shape.
    instrument : Instrument, optional
        The orbits, noise levels and beat notes. The default is the paper's LISA.
    time : float
        The time in seconds at which the constellation is frozen.
    clock_subtracted : bool
        Whether clock noise is taken to be subtracted.
    closure : {"auto", True, False}
        Whether to apply closure, which removes readout noise from the sidebands before clock
        subtraction. "auto" applies it where the predicted noise falls by over 10%. False is the
        paper's method.

    Returns
    -------
    array
        Complex, with shape (*f.shape, n, n), for fractional frequency in 1/Hz.

    Raises
    ------
    InputError
        If no combination is given, or a frequency is out of its limits.

    Examples
    --------
    >>> c = gputdi.model.noise_covariance(["X2", "Y2"], 1e-3)
    >>> round(float(c[0, 1].real / c[0, 0].real), 2)
    -0.5
    """
    instrument = instrument or Instrument()
    f = checked_frequencies(f)
    asked = [combinations] if isinstance(combinations, str) else list(combinations)
    if not asked:
        raise InputError("no combination was asked for; name at least one, such as 'X2'")
    values = list(map(make_combination, asked))
    treatments = [planned_treatment(value, instrument, time, closure) for value in values]
    subtracted = flag("clock_subtracted", clock_subtracted)
    return treated_covariance(values, f, instrument, treatments, subtracted)


def least_noise(
    combination: CombinationLike, f: np.ndarray, instrument: Instrument, time: float = 0.0
) -> np.ndarray:
    """The least PSD that subtracting any linear filter of the six r can leave."""
    value = make_combination(combination)
    delays = instrument.orbits(time).tolist()
    parts = noise_terms(value, f, instrument, Treatment(delays, closed=False))
    target = np.stack([0j * f + part.direct for part in parts], axis=-1)[..., None]
    nothing = dict.fromkeys(LINKS, 0j * f)
    basis = np.array(
        [
            [0j * f + part.subtracted for part in shares(alone, f, instrument, delays)]
            for alone in (LinkFactors(nothing, nothing | {link: 1 + 0j * f}) for link in LINKS)
        ]
    ).T
    span = np.linalg.qr(basis)[0]
    residual = target - span @ (span.conj().swapaxes(1, 2) @ target)
    return (np.abs(residual) ** 2).sum(axis=(1, 2))


def planned_treatment(
    value: Combination, instrument: Instrument, time: float, closure: Closure
) -> Treatment:
    """What `process` would do to a combination of this instrument, at a time in seconds."""
    delays = instrument.orbits(time).tolist()
    mode = closure_mode(closure)
    locks, steered = instrument.locks, None
    if instrument.locking is not None:
        check_span(instrument.planned_notes, time, time)
        sci, ref = np.split(beat_notes_at(instrument, np.array([time]))[:, 0], [len(LINKS)])
        instrument, steered = with_constant_beat_notes(instrument, sci, ref), (sci, ref)
    notes = instrument.sci_beat_notes, instrument.ref_beat_notes, instrument.modulation_frequencies
    basis = NoiseAndBeatNotes(vars(instrument.noise), *notes)
    chosen = mode == "auto" and closure_helps(value, basis, sum(delays) / 6)
    flexing = delays, instrument.orbits.rates(time).tolist()
    closed = chosen or mode == "all"
    return Treatment(delays, closed, flexing=flexing, locks=locks, beat_notes=steered)
