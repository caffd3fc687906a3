"""Fit a chirping source with emcee, through a plan:  python examples/fit_a_chirp.py

X2, Y2 and Z2 are used together, with their noise covariance, so the arms need not be equal.
"""

import emcee
import numpy as np

import gputdi
from gputdi.model import Orbits, Sky, Waveform, noise_covariance

FS, SIZE, NAMES = 0.125, 4096, ("X2", "Y2", "Z2")
SKY, TIMES = Sky(4.6, -0.1), np.arange(SIZE) / FS
# ln H, the frequency in Hz, its rate in Hz/s, and the phase, all in the middle of the record.
TRUTH = np.array([np.log(3e-20), 4e-3, 2e-8, 1.0])


def polarisations(points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each point. Any waveform model can stand here."""
    ln_amplitude, frequency, rate, phase = points.T[..., None]
    t = times - TIMES.mean()
    angle = phase + 2 * np.pi * t * (frequency + rate * t / 2)
    return np.exp(ln_amplitude) * np.cos(angle), np.exp(ln_amplitude) * np.sin(angle)


wave = Waveform(lambda times: polarisations(TRUTH, times), SKY)
tdi = gputdi.process(gputdi.simulate(SIZE / FS, FS, source=wave, seed=1), NAMES)
plan = gputdi.StrainPlan(Orbits.keplerian(), FS, SIZE, combinations=NAMES)

# The taper keeps the loud noise of higher frequencies out of the band.
kept = slice(max(plan.margins[0], tdi.valid.start), min(SIZE - plan.margins[1], tdi.valid.stop))
taper = np.hanning(kept.stop - kept.start) ** 2
f = np.fft.rfftfreq(taper.size, 1 / FS)
band = (f > 3e-3) & (f < 5e-3)
# For a taper this strong the likelihood is approximate, and its errors are a little too wide.
whiten = np.linalg.inv(np.linalg.cholesky(noise_covariance(NAMES, f[band]) * FS * taper.size / 2))


def whitened(result: gputdi.TDI) -> np.ndarray:
    rows = np.stack([result[name][..., kept] for name in NAMES], axis=-2)
    return np.einsum("fab,...bf->...af", whiten, np.fft.rfft(taper * rows)[..., band])


data = whitened(tdi) / tdi.laser_frequency


def log_likelihood(points: np.ndarray) -> np.ndarray:
    residuals = data - whitened(plan(*polarisations(points, TIMES), SKY))
    return -(np.abs(residuals) ** 2).sum(axis=(1, 2))


start = TRUTH + np.array([1e-2, 1e-7, 1e-11, 1e-2]) * np.random.default_rng(0).normal(size=(16, 4))
sampler = emcee.EnsembleSampler(16, 4, log_likelihood, vectorize=True)
sampler.random_state = np.random.RandomState(0).get_state()
sampler.run_mcmc(start, 400)

samples = sampler.get_chain(discard=150, flat=True)
for name, column, truth in zip(("ln H", "f", "df/dt", "phase"), samples.T, TRUTH, strict=True):
    pull = (column.mean() - truth) / column.std()
    print(f"{name:<6}{column.mean():>14.8g} +- {column.std():<9.2g} off by {pull:+.1f} sigma")
