"""Checks and times the catalogue of galactic binaries.

python -m benchmarks.catalogue galaxy [FIGURE]     a year of a galaxy that this script simulates
python -m benchmarks.catalogue crowded             its band from 2.5 to 3.1 mHz, in far less noise
python -m benchmarks.catalogue file DATA TRUTH     a file, and an .npz with `rows` and their `snr`
python -m benchmarks.catalogue false-entries       a year of noise, without and with a loud binary
python -m benchmarks.catalogue pairs               50 fits of a binary beside a faint neighbour
"""

import dataclasses
import math
import resource
import sys
import time
import warnings

import numpy as np

import gputdi
from benchmarks.inference import CHANNELS, DAY, YEAR, at_snr, observed
from gputdi.inference import Catalogue, estimate, find_binaries
from gputdi.inference.results.estimate import true_values
from gputdi.inference.sources.galactic.parameters import radiative_drift
from gputdi.model import Flaw, GalacticBinary, Instrument, Noise, Sky
from gputdi.model.sources.constants import PARSEC, SOLAR_MASS

_BINARIES = 150_000
# Beat notes at this rate in Hz can be interpolated up to 20 mHz. A third of it holds that band.
_FS = 0.15


def noise_of_a_year(seed: int, has_foreground: bool = False) -> gputdi.TDI:
    """A2 and E2 with a gap of seven hours each fortnight."""
    noise = Noise(laser=0, clock=0, optical_path=7.9e-12, test_mass=2.4e-15)
    gaps = [Flaw("gap", day * DAY, duration=25_200) for day in range(14, 360, 14)]
    instrument = Instrument(noise=noise, foreground=float(has_foreground))
    data = gputdi.simulate(YEAR, _FS, instrument=instrument, seed=seed, flaws=gaps)
    return gputdi.process(data, CHANNELS, clock=False, downsample=3)


def with_binaries(tdi: gputdi.TDI, rows: np.ndarray) -> gputdi.TDI:
    """The data with these binaries added, which is to subtract them half a cycle later."""
    loudness = 3e23 * rows[:, 2] * np.minimum(rows[:, 0] / 4e-3, 1) ** 2.5
    opposite = Catalogue(rows=rows + np.pi * np.eye(8)[7], epoch=tdi.t0, snr=loudness)
    return opposite.residual(tdi)


def population(seed: int) -> np.ndarray:
    """The rows of white-dwarf binaries in a bulge and a disc, which radiation alone drives."""
    from astropy.coordinates import SkyCoord

    random, count = np.random.default_rng(seed), _BINARIES
    radius = random.gamma(2, 2.5, count)
    azimuth = random.uniform(0, 2 * np.pi, count)
    disc = np.array(
        [radius * np.cos(azimuth), radius * np.sin(azimuth), random.laplace(0, 0.3, count)]
    )
    places = np.where(random.random(count) < 0.25, random.normal(0, 0.5, (3, count)), disc)
    places[0] += 8.2  # kpc from the Sun
    sky = SkyCoord(*places, frame="galactic", representation_type="cartesian")
    sky = sky.transform_to("barycentricmeanecliptic").spherical
    f = 1e-3 * random.random(count) ** (-3 / 8)
    mass = np.clip(random.lognormal(math.log(0.35), 0.35, count), 0.15, 0.95)
    distance = np.linalg.norm(places, axis=0) * 1e3 * PARSEC
    amplitude = 2 * (mass * SOLAR_MASS) ** (5 / 3) * (np.pi * f) ** (2 / 3) / distance
    polarization, phase = random.random((2, count)) * [[np.pi], [2 * np.pi]]
    angles = sky.lon.rad, sky.lat.rad, polarization, np.arccos(random.uniform(-1, 1, count)), phase
    return np.column_stack([f, radiative_drift(f, mass), amplitude, *angles])[f < 0.02]


def snrs_in(found: Catalogue, rows: np.ndarray) -> np.ndarray:
    """The SNRs of some binaries in the noise that a catalogue left."""
    plan = gputdi.BinaryPlan(found.orbits, found.duration, found.epoch, CHANNELS, 1024)
    squares = []
    for part in np.array_split(rows, len(rows) // 2000 + 1):
        bands = plan(part)
        noises = (np.interp(part[:, 0], found.noise_frequencies, found.noise[k]) for k in CHANNELS)
        squares.append(
            sum((np.abs(bands[k]) ** 2).sum(1) / s for k, s in zip(CHANNELS, noises, strict=True))
        )
    return np.sqrt(np.concatenate(squares) * 4 / found.duration / plan.mean_square_window)


def timed_search(tdi: gputdi.TDI, band: tuple[float, float] | None = None) -> Catalogue:
    start = time.perf_counter()
    found = find_binaries(tdi, CHANNELS, band=band)
    own, worker = (
        resource.getrusage(who).ru_maxrss / 1024
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(
        f"{time.perf_counter() - start:.0f} s; {own:.0f} MiB, and {worker:.0f} MiB for each worker"
    )
    return found


def score(found: Catalogue, rows: np.ndarray, snr: np.ndarray) -> bool:
    was_searched = rows[:, 0] < found.band[1]
    rows, snr = rows[was_searched], snr[was_searched]
    matches = found.compare(rows)
    is_right = np.isin(range(len(found)), matches.found)
    is_found = np.isin(range(len(rows)), matches.true)
    for low, high in ((0.5, 3), (3, 4), (4, 20), (0.5, 20)):
        own, true = ((1e3 * x[:, 0] >= low) & (1e3 * x[:, 0] < high) for x in (found.rows, rows))
        complete = is_found[true & (snr > 10)].mean()
        print(
            f"| {low} to {high} | {own.sum()} | {is_right[own].sum()} | {is_right[own].mean():.3f} "
            f"| {complete:.3f} |"
        )
    is_sure = ~found.blended & ~found.faint
    print(f"{is_sure.sum()} entries have no mark, at a purity of {is_right[is_sure].mean():.3f}")
    errors = found.rows[matches.found] - rows[matches.true]
    errors[:, 3] = (errors[:, 3] + np.pi) % (2 * np.pi) - np.pi
    pulls = (errors / found.sigma[matches.found])[found.rows[matches.found, 0] > 4e-3][:, [0, 3, 4]]
    spreads = 1.4826 * np.median(np.abs(pulls - np.median(pulls, axis=0)), axis=0)
    print(f"Above 4 mHz the pulls in frequency and sky spread by {spreads.round(2)}")
    return bool(matches.purity >= 0.9 and complete >= 0.93 and np.abs(spreads - 1).max() < 0.15)


def galaxy(figure: str = "") -> bool:
    """The population has only the loudest of the Galaxy's millions. The foreground is the rest."""
    rows = population(1)
    found = timed_search(tdi := with_binaries(noise_of_a_year(1, has_foreground=True), rows))
    if figure:
        gputdi.plots.catalogue_plot(found, tdi).savefig(figure, dpi=100, bbox_inches="tight")
    snr = snrs_in(found, rows)
    return score(found, rows[snr > 4], snr[snr > 4])


def crowded() -> bool:
    """Without the faint binaries' foreground, more stand above the noise than can be told apart."""
    rows, band = population(1), (2.5e-3, 3.1e-3)
    found = timed_search(with_binaries(noise_of_a_year(1), rows), band)
    rows = rows[(rows[:, 0] > band[0]) & (rows[:, 0] < band[1])]
    matches, is_clear = found.compare(rows), snrs_in(found, rows) > 10
    complete = is_clear[matches.true].sum() / is_clear.sum()
    print(f"| {len(found)} | {len(matches.true)} | {matches.purity:.3f} | {complete:.3f} |")
    return bool(min(matches.purity, complete) > 0.7)


def file(data: str, truth: str) -> bool:
    with np.load(truth) as true:
        return score(timed_search(gputdi.read_tdi(data)), true["rows"], true["snr"])


def false_entries() -> bool:
    tdi = noise_of_a_year(2)
    row = np.array([[6.1e-3, 1e-15, 2.8e-21, 2.1, 0.5, 0.3, 1.0, 2.0]])
    alone, beside = timed_search(tdi), timed_search(with_binaries(tdi, row))
    print(
        f"Noise alone gives {len(alone)} entries, and one binary of SNR {beside.snr.max():.0f} "
        f"gives {len(beside)}"
    )
    return len(alone) <= 5 and len(beside) <= 6


def pairs(count: int = 50, duration: float = 180 * DAY) -> bool:
    held, listed = [], 0
    for seed in range(int(count)):
        random = np.random.default_rng(seed)
        place = random.uniform([0, -1], [2 * np.pi, 1])
        angles = random.uniform(0.3, 2.8, (2, 3))
        names = "inclination", "polarization", "phase"
        loud = GalacticBinary(
            frequency=5e-3, drift=3e-16, sky=Sky(*place), **dict(zip(names, angles[0], strict=True))
        )
        offset = random.choice([-1, 1]) * random.uniform(1, 5) / duration
        changes = {"frequency": 5e-3 + offset, "sky": Sky(*place + random.normal(0, 0.2, 2))}
        faint = dataclasses.replace(loud, **changes, **dict(zip(names, angles[1], strict=True)))
        sources = at_snr(loud, 400, duration), at_snr(faint, random.uniform(15, 40), duration)
        with warnings.catch_warnings(record=True):
            fit = estimate(
                observed(list(sources), duration, seed),
                CHANNELS,
                GalacticBinary(frequency=5e-3),
                steps=200,
            )
        low, high = np.transpose(list(fit.interval(0.9).values()))
        held.append((low < (true := true_values(fit, sources[0]))) & (true < high))
        listed += bool(fit.neighbours)
    shares = dict(zip(fit.mean, np.mean(held, axis=0).round(2).tolist(), strict=True))
    print(
        f"{listed} of {count} fits list a neighbour. The 90% intervals hold the truth in {shares}"
    )
    return min(shares.values()) > 0.9 - 3 * math.sqrt(0.09 / len(held))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (galaxy, crowded, file, false_entries, pairs)}
    sys.exit(0 if jobs[sys.argv[1].replace("-", "_")](*sys.argv[2:]) else "a bound was missed")
