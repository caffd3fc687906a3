"""Fills the noise estimates of an L1 file: the model, corrected by what the data measure."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import XYZ_TO_AET
from gputdi.batch.l1.layout import CHANNELS, FREQUENCIES
from gputdi.batch.written import WrittenSeries
from gputdi.calibration.source import ParallelMap
from gputdi.io.resumable import ResumableOutput
from gputdi.model.instrument import Instrument
from gputdi.model.noise import Noise
from gputdi.model.noise.shapes import equivalent_levels
from gputdi.model.noise.treatment import treated_covariance, treatment_of
from gputdi.quality.known_noise import highest_frequency
from gputdi.quality.noise import correction_of_model, cross_spectra, smoothed
from gputdi.records.masking import samples_of_transients
from gputdi.records.metadata import metadata_of, settings_of
from gputdi.records.result import TDI
from gputdi.utils.arrays import Array, namespace, runs_of
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.intervals import Run, without
from gputdi.utils.row_kernels import stacked_samples

# A share of the mean auto spectrum is added to the diagonal, to keep each matrix positive.
_LOADING = 1e-12
# The six eta hold only three lasers, so their matrix would be singular to rounding.
_ETA_LOADING = 1e-3
# A Cholesky factor needs no more than this.
_LEAST_LOADING = 1e-15
# In seconds. A transient that lasts longer is a slow one, which eta's laser noise hides.
_HIDDEN_IN_ETA = 2000.0


def estimate_noise(
    output: ResumableOutput, tdi: TDI, etas: list[WrittenSeries], parallel_map: ParallelMap
) -> None:
    """Fill each row of the datasets in `noise_estimates`."""
    instrument = Instrument.of(tdi)
    if not (instrument.noise.optical_path and instrument.noise.test_mass):
        instrument = replace(instrument, noise=Noise())
    count = output.length_of("noise_estimates/segments")
    spans = pairwise(np.linspace(0, tdi.size, count + 1).astype(int).tolist())
    estimate = _Estimate(tdi, etas, instrument, samples_of_transients(tdi, tdi.events))
    with one_blas_thread():
        for number, values in enumerate(parallel_map(estimate, spans)):
            for name, value in values.items():
                output.write(f"noise_estimates/{name}", number, np.asarray(value)[None])


@dataclass(frozen=True)
class _Estimate:
    tdi: TDI
    etas: list[WrittenSeries]
    instrument: Instrument
    transients: list[Run]

    def __call__(self, span: Run) -> dict[str, Any]:
        """One row of each dataset."""
        aet, measured = self._aet(span)
        highest = min(metadata_of(self.tdi).passband, 0.4 * self.tdi.fs)
        brief = [(a, b) for a, b in self.transients if b - a < _HIDDEN_IN_ETA * self.tdi.fs]
        rows, runs = self._quiet(self.etas, span, brief)
        eta, eta_measured, count = cross_spectra(rows, runs, self.tdi.fs, highest, FREQUENCIES)
        if not count:
            eta += 2 * max(equivalent_levels(self.instrument.noise, "laser")) ** 2 * np.eye(6)
        return {
            "AET": aet,
            "XYZ": XYZ_TO_AET.T @ aet @ XYZ_TO_AET,
            "measured": measured,
            "eta": _loaded(smoothed(eta), _ETA_LOADING),
            "eta_measured": eta_measured,
            "segments": count,
        }

    def _quiet(
        self, series: list[Any], span: Run, transients: list[Run]
    ) -> tuple[Array, list[Run]]:
        """The series' samples in a span, and the runs in which none has a gap or a transient."""
        rows = [each[slice(*span)] for each in series]
        table = stacked_samples(rows)
        loud = [(a - span[0], b - span[0]) for a, b in transients]
        return table, without(runs_of([namespace(table).isfinite(table.sum(axis=0))]), loud)

    def _aet(self, span: Run) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of A, E and T in Hz^2/Hz, and the frequencies at which it was measured."""
        tdi, instrument, names = self.tdi, self.instrument, CHANNELS[3:]
        time = float(np.clip(tdi.t0 + sum(span) / 2 / tdi.fs, *instrument.orbits.span))
        model = tdi.laser_frequency**2 * treated_covariance(
            [tdi.combinations[name] for name in names],
            FREQUENCIES,
            instrument,
            [treatment_of(tdi, name, instrument, time) for name in names],
            settings_of(tdi).clock,
        )
        factors = np.linalg.cholesky(_loaded(model, _LEAST_LOADING))
        correction, measured = self._correction(names, span, factors)
        # With a dark arm one Michelson remains, and gives the level of the whole matrix.
        for name, weights in zip(CHANNELS[:3], XYZ_TO_AET.T, strict=True):
            if not measured.any():
                amplitude = np.linalg.norm(weights @ factors, axis=-1)[:, None, None]
                level, measured = self._correction([name], span, amplitude)
                correction = level * np.eye(3)
        noise = factors @ correction @ factors.conj().swapaxes(1, 2)
        return _loaded(smoothed(noise), _LOADING), measured

    def _correction(
        self, names: Any, span: Run, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, runs = self._quiet([self.tdi[name] for name in names], span, self.transients)
        highest = highest_frequency(self.tdi)
        return correction_of_model(rows, runs, self.tdi.fs, highest, FREQUENCIES, factors)


def _loaded(matrices: np.ndarray, share: float) -> np.ndarray:
    size = matrices.shape[-1]
    mean = np.einsum("fkk->f", matrices).real / size
    return matrices + share * mean[:, None, None] * np.eye(size)
