"""Checks the fit of a black-hole binary on simulated beat notes, and times it.

python -m benchmarks.mergers calibration [COUNT [FIGURE]]   a P-P test on 40 mergers, with gaps
python -m benchmarks.mergers speed [PYTHON_WITH_BBHX]       the likelihood, and a whole fit
"""

import dataclasses
import math
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import gputdi
from benchmarks.campaign.trials import MIXED
from benchmarks.inference import CHANNELS, DAY, draw
from benchmarks.timing import medians, wall_clock
from gputdi.inference import Likelihood, estimate, snr
from gputdi.inference.results.estimate import true_values
from gputdi.inference.sources.merger.parameters import MERGER_PARAMETERS, merger_values
from gputdi.model import BlackHoleBinary, Flaw, Instrument, Noise, Sky
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.utils.cores import join_a_pool

# Without laser noise, a low sampling rate loses nothing to the interpolation.
INSTRUMENT = Instrument(noise=Noise(laser=0, clock=0))
TYPICAL = BlackHoleBinary(
    **{"mass1": 2e6, "mass2": 1e6, "spin1": 0.5, "spin2": 0.3, "distance": 40.0},
    **{"merger_time": 29 * DAY, "sky": Sky(4.6, -0.3), "inclination": 0.8, "polarization": 0.4},
)


_LEAST_SNR = 20.0
# This share of the fits must have mixed chains.
_LEAST_MIXED = 0.95


class Calibration(NamedTuple):
    """What one fit shows."""

    ranks: np.ndarray  # for each parameter, the share of the posterior below the truth
    error: float  # the largest of the heterodyned log-likelihood, on some samples
    has_mixed: bool


def observed(source: BlackHoleBinary, duration: float, seed: int) -> gputdi.TDI:
    fs = 0.2 if (source.mass1 + source.mass2) * SOLAR_MASS > 4 else 0.5
    gap = Flaw("gap", np.random.default_rng(seed).uniform(0.2, 0.6) * duration, duration=1e4)
    data = gputdi.simulate(
        duration, fs, instrument=INSTRUMENT, source=source, seed=seed, flaws=[gap]
    )
    return gputdi.process(data, CHANNELS, clock=False)


def drawn(seed: int, duration: float, least_snr: float = 100.0) -> BlackHoleBinary:
    """From the default priors, with 2e5 to 1e7 solar masses in all, at SNRs up to 3,000."""
    random = np.random.default_rng(seed)
    total, ratio, wanted = np.exp(random.uniform(*np.log([[2e5, 1, least_snr], [1e7, 20, 3000]])))
    source = BlackHoleBinary(
        mass1=total * ratio / (1 + ratio),
        mass2=total / (1 + ratio),
        spin1=random.uniform(-0.99, 0.99),
        spin2=random.uniform(-0.99, 0.99),
        distance=10.0,
        merger_time=random.uniform(0.7, 0.9) * duration,
        sky=Sky(random.uniform(0, 2 * np.pi), math.asin(random.uniform(-1, 1))),
        inclination=math.acos(random.uniform(-1, 1)),
        polarization=random.uniform(0, np.pi),
        phase=random.uniform(0, 2 * np.pi),
    )
    return dataclasses.replace(source, distance=10.0 * snr(source, CHANNELS) / wanted)


def ranks_of_truth(seed: int, duration: float = 5 * DAY) -> Calibration | None:
    """Fit a drawn merger with the default settings. The result is None if it is not found."""
    source, start = drawn(seed, duration, _LEAST_SNR), time.perf_counter()
    tdi = observed(source, duration, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimate(tdi, CHANNELS, BlackHoleBinary(), seed=seed)
    line = f"  seed {seed}: {source.mass1:.3g} and {source.mass2:.3g} suns, SNR {fit.snr:.0f}"
    if not fit.detected:
        print(line, "not detected", *(each.message for each in caught), flush=True)
        return None
    samples = fit.samples.reshape(-1, 11)
    heights = fit.log_likelihood.ravel()
    likelihood = Likelihood(tdi, CHANNELS, BlackHoleBinary())._before_search
    best = merger_values(fit.fitted)
    # The fit frees the trends about the merger, so the dense likelihood must too.
    likelihood = likelihood.with_artefacts_freed(best)
    dense = likelihood.with_noise_checked(best).exact
    error = np.abs(dense(samples[::4597]) - heights[::4597]).max()
    true = true_values(fit, source)
    print(
        f"{line}, {len(fit.modes)} modes, {time.perf_counter() - start:.0f} s, error {error:.2f}, "
        f"truth {heights.max() - dense(true[None])[0]:.1f} below the best, R-hat "
        f"{max(fit.r_hat.values()):.2f}",
        *(each.message for each in caught),
        flush=True,
    )
    ranks = (samples < true).mean(axis=0)
    return Calibration(ranks, float(error), max(fit.r_hat.values()) <= MIXED)


def calibration(count: str = "40", figure_path: str = "") -> bool:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, get_context("spawn"), join_a_pool) as pool:
        fits = [each for each in pool.map(ranks_of_truth, range(int(count))) if each]
    ranks = np.sort([each.ranks for each in fits], axis=0)
    chances = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    error = max(each.error for each in fits)
    mixed = sum(each.has_mixed for each in fits)
    print(f"{len(fits)} of {count} found, and {mixed} have mixed chains")
    print(f"The log-likelihood errs by {error:.2f} at most")
    print(", ".join(f"{name} {p:.3f}" for name, p in zip(MERGER_PARAMETERS, chances, strict=True)))
    if figure_path:
        draw(ranks, chances, MERGER_PARAMETERS).savefig(figure_path, bbox_inches="tight")
    is_calibrated = min(chances) > 0.01 / len(chances) and error < 0.2
    return is_calibrated and len(fits) == int(count) and mixed >= _LEAST_MIXED * len(fits)


def speed(python_with_bbhx: str = "") -> bool:
    tdi = observed(TYPICAL, 30 * DAY, 1)
    start = time.perf_counter()
    fit = estimate(tdi, CHANNELS, BlackHoleBinary(), steps=400)
    seconds = time.perf_counter() - start
    fewest = min(fit.effective_samples.values())
    print(f"SNR {fit.snr:.0f}: {seconds:.0f} s for at least {fewest:.0f} effective samples")
    likelihood = Likelihood(tdi, CHANNELS, fit.fitted)
    samples = fit.samples.reshape(-1, 11)
    points = samples[np.abs(samples[:, 6] - fit.best_fit["longitude"]) < 0.2][::7][:512]
    timers = {"ours": wall_clock(lambda: likelihood(points))}
    if python_with_bbhx:
        command = [
            python_with_bbhx,
            str(Path(__file__).with_name("bbhx_peer.py")),
            str(len(points)),
        ]
        timers["BBHx"] = lambda: float(subprocess.check_output(command).split()[-1])
    for name, seconds in medians(timers, 3).items():
        print(f"{name}: {1e3 * seconds / len(points):.3f} ms a point, in a batch of {len(points)}")
    return fewest >= 1000


if __name__ == "__main__":
    job = {"calibration": calibration, "speed": speed}[sys.argv[1]]
    sys.exit(0 if job(*sys.argv[2:]) else "a bound was missed")
