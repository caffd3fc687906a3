"""`early_warning` on mergers that are still to come, and on a year without any.

python -m benchmarks.early_warning mergers|loud|noise|past [COUNT] [--galaxy FILE] [--mission NAME]

The year has a gap each fortnight and a glitch each day, from SNR 3 to 3,000. Its Galaxy is the
foreground alone, or that of a file of A2 and E2 with all its binaries.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import gputdi
from gputdi.inference import early_warning
from gputdi.inference.residual import Residual
from gputdi.model import BlackHoleBinary, Glitch, Instrument, Noise, Sky, mission
from gputdi.model.noise import NOISE_NAMES
from gputdi.model.sky import axes_in
from gputdi.spectra.tapers import smooth_step
from gputdi.templates.modes import sampled_response
from gputdi.utils.arrays import finite_runs

Spectrum = Callable[[np.ndarray], np.ndarray]
DAY = 86400.0
_YEAR = 365 * DAY
_CHANNELS = ["A2", "E2"]
_FS = 0.1
# In m/s: the kick that has an SNR of about 1 in LISA.
_UNIT_KICK = 1e-13
_SNRS = {"mergers": (12, 30), "loud": (30, 3000), "past": (100, 3000)}


def random_merger(random: np.random.Generator, time: float) -> BlackHoleBinary:
    """A binary of 3e5 to 1e7 solar masses, with mass ratios up to 10 and spins up to 0.9."""
    mass, ratio = np.exp(random.uniform(np.log([3e5, 1]), np.log([1e7, 10])))
    return BlackHoleBinary(
        mass1=mass * ratio / (1 + ratio),
        mass2=mass / (1 + ratio),
        spin1=random.uniform(-0.9, 0.9),
        spin2=random.uniform(-0.9, 0.9),
        distance=1.0,
        merger_time=time,
        sky=Sky(random.uniform(0, 2 * np.pi), math.asin(random.uniform(-1, 1))),
        inclination=math.acos(random.uniform(-1, 1)),
        polarization=random.uniform(0, np.pi),
        phase=random.uniform(0, 2 * np.pi),
    )


def with_merger(tdi: gputdi.TDI, source: BlackHoleBinary, snr: float, psd: Spectrum) -> gputdi.TDI:
    """The data with the source at the distance at which they hold this SNR of it.

    The SNR is summed in time up to the last sample, from a signal that runs on and is whitened in
    frequency. So it owes nothing to the search's own filters.
    """
    residual = Residual.of(tdi, list(tdi))
    orbits, end = Instrument.of(tdi).orbits, tdi.t0 + tdi.size / tdi.fs
    beyond = max(0.8 * (source.merger_time - end), 3000.0)
    size = tdi.size + int(beyond * tdi.fs)
    times = tdi.t0 + np.arange(size) / tdi.fs
    modes = source.modes(times[0] - 2000, times[-1] + 2000, fs=tdi.fs)
    sampling = tdi.t0, tdi.fs, size
    signals = sampled_response(modes, orbits, residual.combinations, sampling, "cpu")[0]
    window = smooth_step((times - times[0]) / 3e4) * smooth_step(
        (times[-1] - times) / (0.9 * beyond)
    )
    f, coarse = np.fft.rfftfreq(size, 1 / tdi.fs), np.geomspace(2e-5, 0.015, 500)
    gains = (2 / tdi.fs / psd(coarse)) ** 0.5
    whitened = np.fft.irfft(np.fft.rfft(signals * window) * np.interp(f, coarse, gains, 0, 0), size)
    scale = snr / np.linalg.norm(whitened[:, : tdi.size][:, ~tdi.flags]) / residual.scale
    return tdi.replace(
        {name: tdi[name] + scale * row[: tdi.size] for name, row in zip(tdi, signals, strict=True)}
    )


def year(galaxy: str | None, name: str) -> tuple[gputdi.TDI, Spectrum]:
    """A year of noise with the Galaxy, gaps and glitches, and its PSD without those."""
    if galaxy:
        tdi = gputdi.read_tdi(galaxy)
    else:
        instrument = replace(mission(name), foreground=1.0, foreground_sky="galaxy")
        tdi = gputdi.process(gputdi.simulate(_YEAR, _FS, instrument=instrument), _CHANNELS)
        is_gap = tdi.times % (14 * DAY) > 14 * DAY - 7 * 3600
        tdi = tdi.replace({name: np.where(is_gap, np.nan, row) for name, row in tdi.items()})
    random = np.random.default_rng(0)
    glitches = [
        Glitch(
            "test_mass",
            random.uniform(0, _YEAR),
            _UNIT_KICK * 3 * 1000 ** random.random(),
            width=2 / tdi.fs * 10 ** random.random(),
            link=random.choice(["12", "23", "31", "13", "32", "21"]),
        )
        for _ in range(365)
    ]
    silent = replace(
        Instrument.of(tdi), noise=Noise(**dict.fromkeys(NOISE_NAMES, 0.0)), foreground=0.0
    )
    kicks = gputdi.simulate(
        tdi.size / tdi.fs, tdi.fs, instrument=silent, t0=tdi.t0, glitches=glitches
    )
    kicks = gputdi.process(kicks, _CHANNELS, clock=False, order=5).in_units(tdi.units)
    struck = tdi.replace({name: row + np.nan_to_num(kicks[name]) for name, row in tdi.items()})
    return struck, _floor_of(tdi)


def _floor_of(tdi: gputdi.TDI) -> Spectrum:
    """The measured PSD of fractional frequency, as a median that leaves out the loud binaries."""
    from scipy.signal import periodogram

    length, rows = int(12 * DAY * tdi.fs), tdi.in_units("fractional").values()
    parts = [row[a : a + length] for row in rows for a, b in finite_runs(row) if b - a >= length]
    f, powers = periodogram(parts, tdi.fs, "hann", detrend="linear")
    edges = np.geomspace(1.5e-5, 0.02, 70)
    levels = [np.median(powers[:, (f >= a) & (f < b)]) / math.log(2) for a, b in pairwise(edges)]
    return lambda at: np.exp(
        np.interp(np.log(at), np.log(edges[1:] * edges[:-1]) / 2, np.log(levels))
    )


def trial(kind: str, number: int, count: int, tdi: gputdi.TDI, psd: Spectrum) -> dict[str, Any]:
    """One search of 30 days, of which the last sample has data."""
    random = np.random.default_rng([number, len(kind)])
    share = (number + 1) / count if kind == "noise" else random.random()
    month = tdi.crop(None, tdi.t0 + 30 * DAY + share * (tdi.size / tdi.fs - 30 * DAY))
    end = month.t0 + month.valid.stop / tdi.fs
    month, row = month.crop(end - 30 * DAY, end), {"number": number}
    if kind != "noise":
        wait = 3600 * (14 * 24) ** random.random() * (-1 if kind == "past" else 1)
        source = random_merger(random, end + wait)
        snr = math.exp(random.uniform(*np.log(_SNRS[kind])))
        month = with_merger(month, source, snr, psd)
        row |= {
            "mass": source.mass1 + source.mass2,
            "q": source.mass_ratio,
            "hours": wait / 3600,
            "snr": snr,
        }
    before = time.perf_counter()
    alerts = early_warning(month)
    row |= {"seconds": time.perf_counter() - before, "alerts": len(alerts)}
    if alerts and kind in ("mergers", "loud"):
        alert = min(alerts, key=lambda each: abs(each.mean["merger_time"] - source.merger_time))
        row |= _scores(alert, source)
    elif alerts:
        row |= {
            "found snr": alerts[0].snr,
            "in hours": (alerts[0].mean["merger_time"] - end) / 3600,
        }
    print(", ".join(f"{name} {value:.3g}" for name, value in row.items()), flush=True)
    return row


def _scores(alert: gputdi.inference.Estimate, source: BlackHoleBinary) -> dict[str, float]:
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    x, y, z = -axes_in("icrs", source.sky)[0]
    pixel = lonlat_to_healpix(
        math.atan2(y, x) * units.rad, math.asin(z) * units.rad, 32, order="nested"
    )
    low, high = alert.interval(0.9)["merger_time"]
    light, heavy = np.quantile(alert.derived()["chirp_mass"], [0.05, 0.95])
    return {
        "found snr": alert.snr,
        "sigma": alert.sigma["merger_time"],
        "off": (alert.mean["merger_time"] - source.merger_time) / alert.sigma["merger_time"],
        "area": alert.sky_area(),
        "time": low < source.merger_time < high,
        "chirp mass": light < source.chirp_mass < heavy,
        "sky": alert.sky_map[alert.sky_map > alert.sky_map[pixel]].sum() < 0.9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=[*_SNRS, "noise"])
    parser.add_argument("count", type=int, nargs="?", default=40)
    parser.add_argument("--galaxy")
    parser.add_argument("--mission", default="lisa")
    parser.add_argument("--first", type=int, default=0, help="the number of the first trial")
    given = parser.parse_args()
    noise, numbers = (
        year(given.galaxy, given.mission),
        range(given.first, given.first + given.count),
    )
    rows = Parallel(-1)(delayed(trial)(given.kind, k, given.count, *noise) for k in numbers)
    seconds = [row["seconds"] for row in rows]
    alerts = [row["alerts"] for row in rows]
    print(f"{np.count_nonzero(alerts)} of {len(rows)} searches gave {sum(alerts)} alerts")
    print(f"A search took {np.median(seconds):.0f} s, and at most {max(seconds):.0f} s")
    for name in ("time", "chirp mass", "sky"):
        if scores := [row[name] for row in rows if name in row]:
            print(f"The 90% region of the {name} holds the truth {sum(scores)} times")


if __name__ == "__main__":
    main()
