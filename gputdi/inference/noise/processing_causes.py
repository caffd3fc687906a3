"""The noise that lies in how a combination was formed: its shifts, its delays and its tilt."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS, Step, Word
from gputdi.algebra.polynomial import Term, reader_of, readers_of
from gputdi.engine.shifting import delay
from gputdi.model.instrument import Instrument
from gputdi.model.noise import residuals
from gputdi.model.noise.laser import laser_factors
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.result import TDI
from gputdi.records.tilt import COUPLINGS, PARAMETERS, Couplings, TTLFit, as_fit

COHERENT_CAUSES = "flexing arms", "interpolation", "ranging error", "flexing with the filter"
# The error of the interpolation depends on each shift's fraction of a sample. So it is averaged
# over so many times.
_EPOCHS = 7
# Stands for the rate of delays that do not change, so that it can be divided by.
_LEAST_RATE = 1e-30
# Added to the errors by which a covariance is scaled. Its square does not underflow to zero.
_LEAST_ERROR = np.finfo(float).tiny ** 0.25


class Shifting(NamedTuple):
    """How a record's streams were, or would be, filtered and shifted."""

    fs: float  # of the streams, in Hz
    order: int
    duration: float  # seconds
    delays: np.ndarray  # (6,): those that are applied in mid-record, in seconds
    rates: np.ndarray  # (6,): of those delays
    locks: Mapping[str, str]
    filter: Mapping[str, Any] | None  # as `Metadata.filter`
    on_one_clock: bool  # whether a sum over spacecraft, such as T2, has its parts moved to one

    @staticmethod
    def of(tdi: TDI, instrument: Instrument) -> "Shifting":
        """What a result records. Where it states no locks, they are the instrument's."""
        settings, metadata = settings_of(tdi), metadata_of(tdi)
        # `flexing` holds the delays and their rates. A result without it has only typical delays.
        at_rest = [settings.light_times[link] for link in LINKS], [0.0] * len(LINKS)
        delays, rates = np.nan_to_num(np.array(settings.flexing or at_rest))
        fs, locks = tdi.fs * settings.downsample, metadata.locking or instrument.locks
        moved = settings.on_first_clock or settings.tcb
        return Shifting(
            fs, settings.order, tdi.size / tdi.fs, delays, rates, locks, metadata.filter, moved
        )


@dataclass(frozen=True, eq=False)
class ProcessingCauses:
    """Gives PSDs of fractional frequency at `f` Hz, for the combination with these terms.

    Throughout, `delays` are the light times of the six links in seconds.
    """

    shifting: Shifting
    terms: Sequence[Term]
    instrument: Instrument
    f: np.ndarray

    def of_shifts(self) -> dict[str, np.ndarray]:
        """The error of the interpolation, and the effects of a stated anti-alias filter."""
        causes = {"interpolation": self._of_interpolation()}
        if stated_filter := self.shifting.filter:
            causes["aliasing"] = self._of_aliasing(stated_filter)
            causes["flexing with the filter"] = self._of_filtered_flexing()
        return causes

    def of_calibration(self, known: Couplings | None, fit: TTLFit | None) -> dict[str, np.ndarray]:
        """Tilt and ranging error: what was not subtracted, or the errors of what was.

        `known` are the true couplings and biases, if the user has them. `fit` is what processing
        subtracted, if anything.
        """
        # A fit's `history` has a row of parameters for each span of the record, and its
        # `covariances` a matrix. Their means stand for all spans.
        subtracted = fit.history.mean(axis=0) if fit else np.zeros(PARAMETERS)
        errors: list[np.ndarray] = []
        if known is not None:
            errors = [as_fit(known).history.mean(axis=0) - subtracted]
        elif fit:
            errors = list(_principal_errors(fit.covariances.mean(axis=0)))

        # The parameters are the tilt's couplings, and then the ranging biases.
        tilt = np.zeros(self.f.size)
        ranging = np.zeros(self.f.size)
        for error in errors:
            tilt += self._of_tilt(error[:COUPLINGS])
            ranging += self._of_ranging(error[COUPLINGS:])
        # Subtracting tilt adds the noise of the measured angles (differential wavefront sensing).
        readout = self._of_tilt(subtracted[:COUPLINGS], ["dws"])
        return {"tilt": tilt, "angle readout": readout, "ranging error": ranging}

    def suspect(self, keeps_tilt: bool) -> tuple[str, np.ndarray]:
        """The likelier cause of unexplained noise, and its shape if all benches are alike.

        That is tilt if the benches jitter and it was not subtracted, and else ranging error. The
        shape is a PSD for a noise level of 1, summed over a unit error in each coupling or link.
        """
        if keeps_tilt:
            with_jitter = self._with_noise(jitter=1.0)
            shapes = [with_jitter._of_tilt(coupling, ["jitter"]) for coupling in np.eye(COUPLINGS)]
            return "tilt", np.sum(shapes, axis=0)
        with_laser = self._with_noise(laser=1.0, optical_bench=0.0, fibre=0.0)
        shapes = [with_laser._of_ranging(bias) for bias in np.eye(len(LINKS))]
        return "ranging error", np.sum(shapes, axis=0)

    def _with_noise(self, **levels: Any) -> "ProcessingCauses":
        noise = replace(self.instrument.noise, **levels)
        return replace(self, instrument=replace(self.instrument, noise=noise))

    def interference(self, metres: np.ndarray) -> np.ndarray:
        """The power of the `COHERENT_CAUSES` together, over the sum of their own powers.

        They are errors of the same lasers, and so add as amplitudes. `metres` are ranging biases.
        """
        together, apart = np.zeros((2, self.f.size))
        for delays in self._drifting_delays():
            exact = residuals.exact_shift(self.f, delays)
            amplitudes = np.array(
                [
                    self._left_by_flexing(delays),
                    self._amplitudes_left(self.f, delays, self._interpolating_shift(delays)),
                    self._amplitudes_left(self.f, delays, self._biased_shift(delays, metres)),
                    self._amplitudes_left(self.f, delays, exact, self._filtered_doppler_gains()),
                ]
            )
            together += (abs(amplitudes.sum(axis=0)) ** 2).sum(axis=0)
            apart += (abs(amplitudes) ** 2).sum(axis=(0, 1))
        return np.asarray(np.divide(together, apart, np.ones(self.f.size), where=apart > 0))

    @cached_property
    def _parts(self) -> list[tuple[tuple[Term, ...], Any]]:
        """The terms on each clock, and the gain of the shift that takes them to the first."""
        readers = readers_of(tuple(self.terms))
        if len(readers) == 1 or not self.shifting.on_one_clock:
            return [(tuple(self.terms), 1.0)]
        delays = self.shifting.delays
        by_lead = self._interpolating_shift((delays - delays[::-1]) / 2)
        return [
            (
                tuple(term for term in self.terms if reader_of(term) == reader),
                1.0 if reader == 1 else by_lead((Step.delay(f"1{reader}"),)),
            )
            for reader in sorted(readers)
        ]

    def _drifting_delays(self) -> list[Any]:
        """The delays at some times that stand for the whole record."""
        delays, rates = self.shifting.delays, self.shifting.rates
        # Once the fractions of a sample have run through all values, more time adds nothing.
        to_move_two_samples = 2 / self.shifting.fs / max(abs(rates).max(), _LEAST_RATE)
        seconds = min(self.shifting.duration, to_move_two_samples)
        shares_from_the_middle = (np.arange(_EPOCHS) + 0.5) / _EPOCHS - 0.5
        return [delays + rates * seconds * share for share in shares_from_the_middle]

    def _left_by_flexing(self, delays: Any) -> list[np.ndarray]:
        """The amplitude that flexing arms leave of each noise in the lasers."""
        rates = self.shifting.rates.tolist()
        parts = [
            move * np.array(laser_factors(own, self.f, delays, rates)) for own, move in self._parts
        ]
        factors = np.sum(parts, axis=0)
        return [
            np.sum([laser[k] * own for k, own in zip(LEFT_LINKS, factors, strict=True)], axis=0)
            for laser, _ in self._lasers(self.f, delays)
        ]

    def _of_interpolation(self) -> np.ndarray:
        """The laser noise that the stencil's error leaves, or 0 where rounding would hide that."""
        errors = [
            self._laser_left(self.f, delays, self._interpolating_shift(delays))
            for delays in self._drifting_delays()
        ]
        error, delays = np.mean(errors, axis=0), self.shifting.delays
        lasers = self._lasers(self.f, delays)
        # This is the rounding of the model's own arithmetic, and not that of the data.
        rounding = sum(residuals.rounding_of_the_model(self.terms, laser) for laser in lasers)
        return np.where(error > rounding, error, 0.0)

    def _of_aliasing(self, stated_filter: Any) -> np.ndarray:
        """The laser noise that passed the filter and folded into the band.

        The light delayed it at its own frequency, but the shifts act on it at the folded one.
        """
        delays = self.shifting.delays
        applied = self._interpolating_shift(delays)
        total = np.zeros(self.f.size)
        # The filter's input, at its own rate "fs", holds nothing above half that rate.
        fs, highest = self.shifting.fs, stated_filter["fs"] / 2
        most = math.ceil(highest / fs)
        for multiple in set(range(-most, most + 1)) - {0}:
            image = self.f + multiple * fs
            passed = residuals.filter_gain(stated_filter, image) ** 2 * (abs(image) <= highest)
            if passed.any():
                total += passed * self._laser_left(image, delays, applied)
        return total

    def _of_filtered_flexing(self) -> np.ndarray:
        """The laser noise that is left because received light passes the filter Doppler shifted."""
        delays = self.shifting.delays
        exact = residuals.exact_shift(self.f, delays.tolist())
        return self._laser_left(self.f, delays, exact, self._filtered_doppler_gains())

    def _filtered_doppler_gains(self) -> list[Any]:
        """To first order, each link's gain through any filter at f (1 - rate), over that at f."""
        if not (stated := self.shifting.filter):
            return [1] * len(LINKS)
        slope = residuals.filter_gain(stated, self.f, derivative=True)
        log_slope = slope / residuals.filter_gain(stated, self.f)
        return [1 - rate * log_slope for rate in self.shifting.rates]

    def _of_tilt(
        self, couplings: np.ndarray, noises: Sequence[str] = ("jitter", "spacecraft_jitter")
    ) -> np.ndarray:
        """What these noises of the angles add through these tilt-to-length couplings."""
        delays = self.shifting.delays
        if self.shifting.on_one_clock:
            delays = (delays + delays[::-1]) / 2
        return residuals.tilt_left(
            self.terms, self.f, self.instrument, delays.tolist(), couplings, noises
        )

    def _of_ranging(self, metres: np.ndarray) -> np.ndarray:
        """The laser noise that is left if each link's range is off by so many metres."""
        if not metres.any():
            return np.zeros(self.f.size)
        delays = self.shifting.delays
        return self._laser_left(self.f, delays, self._biased_shift(delays, metres))

    def _biased_shift(self, delays: Any, metres: np.ndarray) -> residuals.Shift:
        return cache(residuals.exact_shift(self.f, delays + metres / SPEED_OF_LIGHT))

    def _lasers(self, f: np.ndarray, delays: Any) -> list[residuals.CancelledNoise]:
        """The independent noises at `f` Hz that should cancel, under the record's locking."""
        return list(residuals.cancelled_noises(self.instrument, self.shifting.locks, f, delays))

    def _laser_left(
        self, f: np.ndarray, delays: Any, applied: residuals.Shift, gains: Sequence[Any] = (1,) * 6
    ) -> np.ndarray:
        """The power of `_amplitudes_left`."""
        return np.sum(np.abs(self._amplitudes_left(f, delays, applied, gains)) ** 2, axis=0)

    def _amplitudes_left(
        self, f: np.ndarray, delays: Any, applied: residuals.Shift, gains: Sequence[Any] = (1,) * 6
    ) -> np.ndarray:
        """What is left of each noise if the light has these delays, but TDI shifts by `applied`.

        `gains` has a factor on the received light of each link.
        """
        light = cache(residuals.exact_shift(f, delays))
        terms = [
            term._replace(weight=term.weight * move) for own, move in self._parts for term in own
        ]
        return residuals.left_by_shifts(terms, self._lasers(f, delays), light, applied, gains)

    def _interpolating_shift(self, delays: Any) -> residuals.Shift:
        """The shifts as the Lagrange stencil makes them, from its response to an impulse.

        The result maps a word, which is a chain of links, to the complex gain at `f` of a shift by
        their total delay. Only the fraction of a sample is interpolated: whole samples are exact.
        """
        order = self.shifting.order
        phase_of_a_sample = -2j * np.pi * self.f / self.shifting.fs
        lags = np.arange(-order - 2, order + 3)  # in samples: the stencil's reach, and a margin
        impulse = np.where(lags == 0, 1.0, 0.0)
        phasors = np.exp(np.outer(phase_of_a_sample, lags))

        @cache
        def shift(word: Word) -> np.ndarray:
            whole, fraction = divmod(residuals.seconds_of(word, delays) * self.shifting.fs, 1)
            # With fs = 1 the delay is in samples. It gives NaN at the ends, far from the impulse.
            weights = np.nan_to_num(delay(impulse, fraction, fs=1.0, order=order, backend="numpy"))
            return np.asarray(phasors @ weights * np.exp(phase_of_a_sample * whole))

        return shift


def _principal_errors(covariance: np.ndarray) -> Iterator[np.ndarray]:
    """Independent errors of one standard deviation that add up to this covariance."""
    # Couplings and biases have different units, so the correlations are what is diagonalised.
    scales = np.sqrt(np.diag(covariance)) + _LEAST_ERROR
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > 0:
            yield scales * axis * math.sqrt(variance)
