"""Holds the simulator and `predict_noise` against LISA Instrument.

python -m benchmarks.simulators PYTHON [PART ...]

PYTHON is that of an environment with LISA Instrument 2.3, such as `make samples` sets up. The parts
are streams, residuals, causes and speed, and all run by default. Ratios are of amplitude spectra.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import signal

import gputdi
from gputdi.algebra.paths import LINKS
from gputdi.inference import predict_noise
from gputdi.io.simulation import write_simulation
from gputdi.model import Clocks, Instrument, Noise
from gputdi.records.measurements import dws_of, streams_of
from gputdi.simulation.simulator import Simulator

FS, T0 = 4.0, 5e5
LOCKS = "N1-12", "N4-32", "N6-21"
CLOCK_OFFSETS = 2.5, -1.7, 0.9
# In Hz. Below the first edge, the trend that each segment loses spoils the spectrum.
BANDS = 3e-3, 2e-2, 0.06, 0.15, 0.4, 0.7, 1.0, 1.3, 1.6, 1.9
# In Hz: a beat note that varies less from sample to sample is held by a lock.
_STILL = 1e-7
# A cause leads where it has this share of the predicted power.
_LEADING = 0.8
# The arguments that switch all of LISA Instrument's noises off.
_QUIET = {
    **dict.fromkeys(("laser_asds", "clock_asds", "modulation_asds", "testmass_asds"), 0.0),
    **dict.fromkeys(("backlink_asds", "reciprocal_backlink_asds", "ranging_asds", "dws_asds"), 0.0),
    "mosa_longitudinal_jitter_asds": 0.0,
    "oms_asds": (0.0,) * 6,
    "sc_angular_jitter_asds": (0.0,) * 3,
    "mosa_angular_jitter_asds": (0.0,) * 2,
}


class Pair:
    """Runs both simulators on the same settings, in a folder."""

    def __init__(self, python: str, folder: Path) -> None:
        self._python, self.folder = python, folder
        write_drifting_plan(folder / "plan.h5")

    def theirs(self, size: int, **settings: Any) -> float:
        """The seconds that LISA Instrument takes to write its file."""
        usual = {
            "lock": LOCKS[0],
            "fplan": str(self.folder / "plan.h5"),
            "orbit_dataset": "tcb/ltt",
            "clock_offsets": dict(zip("123", CLOCK_OFFSETS, strict=True)),
        }
        self.settings = usual | settings
        script = Path(__file__).with_name("lisainstrument_peer.py")
        command = [self._python, script, self.folder, str(size), json.dumps(self.settings)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout.split()[-1])

    def records(self, size: int, **settings: Any) -> tuple[Any, Any, Instrument]:
        """LISA Instrument's record, ours, and our instrument."""
        self.theirs(size, **settings)
        instrument = self.instrument()
        ours = gputdi.simulate(size / FS, FS, instrument=instrument, t0=T0, total=True)
        return gputdi.read(self.folder / "instrument.h5"), ours, instrument

    def instrument(self) -> Instrument:
        """The one that LISA Instrument has last simulated."""
        return twin_of(self.folder / "instrument.h5", self.folder / "lisa-orbits.h5", self.settings)


def twin_of(record: Path, orbits: Path, given: dict[str, Any]) -> Instrument:
    """Our instrument for a file of LISA Instrument, and for the arguments that made that."""
    with h5py.File(record) as file:
        settings = json.loads(file.attrs["metadata_json"])
    # Both of these are white in displacement there.
    bench = settings["mosa_jitter_x_asds"]["12"]
    fibre = settings["reciprocal_backlink_asds"]["1"]
    levels = gputdi.read(record, orbits=orbits).metadata["noise"] | {
        "optical_bench": bench and {"f": [1.0], "asd": [bench]},
        "fibre": fibre and {"f": [1.0], "asd": [fibre]},
    }
    biases = {link: 299792458.0 * seconds for link, seconds in settings["ranging_biases"].items()}
    couplings = {
        k.removeprefix("ttl_coeffs_"): v for k, v in settings.items() if "ttl_coeffs_" in k
    }
    return Instrument(
        orbits=gputdi.read_orbits(orbits, "tcb"),
        noise=Noise(**levels),
        laser_frequency=settings["central_freq"],
        clocks=Clocks(offsets=list(settings["clock_offsets"].values()), epoch=settings["t0"]),
        ttl=couplings | {"ranging_biases": biases},
        locking=given.get("lock", "N1-12"),
        frequency_plan=None if given["fplan"] == "static" else given["fplan"],
        antialias=settings["aafilter_coeffs"],
        ranging_ambiguity=settings["prn_ambiguity"],
        electronics_delays={k: v for k, v in settings.items() if k.startswith("electro_delays_")},
    )


def write_drifting_plan(path: Path) -> None:
    """Every beat note drifts by about a megahertz a day, and turns round twice a day."""
    times = np.arange(0, 1e6, 3600.0)
    with h5py.File(path, "w") as file:
        file.attrs.update(version="1.1", dt=3600.0, size=times.size)
        names = [f"isi_{link}" for link in LINKS] + [f"rfi_{link}" for link in LINKS[:3]]
        for scheme in LOCKS:
            for number, name in enumerate(names):
                wander = 0.2 * np.sin(2 * np.pi * times / 86400 + number)
                file[f"{scheme}/{name}"] = (-1) ** number * (8 + number) + wander


def spectrum(series: np.ndarray, seconds: float = 3000) -> tuple[np.ndarray, np.ndarray]:
    """Welch's spectrum of what is finite. Differences keep a drift of megahertz out of it."""
    kept = series[np.isfinite(series)][200:-200]
    length = int(seconds * FS)
    f, power = signal.welch(
        np.diff(kept), FS, ("kaiser", 22), length, 0.8 * length, detrend="linear"
    )
    return f[1:], power[1:] / (2 * np.sin(np.pi * f[1:] / FS)) ** 2


def band_ratios(ours: np.ndarray, theirs: np.ndarray, edges: Any = BANDS) -> np.ndarray:
    """The geometric mean in each band of one series' amplitude spectrum over the other's."""
    (f, power), (_, other) = spectrum(ours), spectrum(theirs)
    logs = np.log(power / other) / 2
    return np.exp([logs[(f >= low) & (f < high)].mean() for low, high in pairwise(edges)])


def stream_ratios(ours: Any, theirs: Any, edges: Any = BANDS) -> dict[str, np.ndarray]:
    """`band_ratios` of each stream that is not held still in both records."""
    ratios = {}
    mine, other = (
        streams_of(each) | dws_of(each) | {"pseudoranges": each.pseudoranges}
        for each in (ours, theirs)
    )
    for name, links in mine.items():
        for link, series in links.items():
            pair = series, other[name][link]
            is_locked = name in ("sci", "ref") and all(
                np.median(np.abs(np.diff(each, 2))) < _STILL for each in pair
            )
            if not is_locked:
                ratios[f"{name} {link}"] = band_ratios(*pair, edges)
    return ratios


def streams(pair: Pair) -> bool:
    """Every noise is on: the beat notes, each stream, and TDI with and without clock noise."""
    worst = []
    for lock in LOCKS:
        theirs, ours, _ = pair.records(200_000, lock=lock)
        apart = max(
            abs(np.mean(getattr(ours, name)[link][part] - getattr(theirs, name)[link][part]))
            for name in streams_of(ours)
            for link in LINKS
            for part in np.arange(ours.size).reshape(100, -1)
        )
        ratios = stream_ratios(ours, theirs)
        name = max(ratios, key=lambda each: np.abs(ratios[each] - 1).max())
        print(f"{lock}: beat notes within {apart:.2g} Hz; the furthest of {len(ratios)} streams:")
        worst += [apart / 1e4, _shown(name, ratios[name])]
        for clock in (False, True):
            results = [gputdi.process(each, ["X2", "U16_3"], clock) for each in (ours, theirs)]
            for key in results[0]:
                label = f"{key}, {'after' if clock else 'before'} clock subtraction"
                worst.append(_shown(label, band_ratios(*(each[key] for each in results))))
    return max(worst) < 0.1


def residuals(pair: Pair) -> bool:
    """Only laser noise is on. Below each order's bands, it leaves only the rounding of totals."""
    worst = []
    for lock in LOCKS:
        theirs, ours, _ = pair.records(60_000, lock=lock, **_only("laser_asds"))
        for order, edges in ((9, (0.25, *BANDS[4:])), (21, BANDS[5:])):
            results = [
                gputdi.process(each, ["X2", "U16_3"], order=order) for each in (ours, theirs)
            ]
            for key in results[0]:
                ratios = band_ratios(*(each[key] for each in results), edges)
                worst.append(_shown(f"{lock}, {key}, order {order}, from {edges[0]} Hz", ratios))
    return max(worst) < 0.1


def causes(pair: Pair) -> bool:
    """Each run lets one cause lead. Both records are held against the prediction where it does."""
    readout = 6.35e-12, 0.0, 0.0, 0.0, 0.0, 0.0
    laser, jitter = _only("laser_asds"), _only("sc_angular_jitter_asds", "mosa_angular_jitter_asds")
    # Biases also leave a trace of each corner of a plan, which is no noise.
    biased = {
        "ranging_biases": dict(zip(LINKS, 1e-7 * np.arange(6), strict=True)),
        "fplan": "static",
    }
    # LISA Instrument's arguments, and those of `process`.
    runs: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "optical path": (_QUIET | {"oms_asds": readout}, {}),
        "test mass": (_only("testmass_asds"), {}),
        "other readout": (
            _only("backlink_asds") | {"oms_asds": (0, 0, 1.42e-12, 0, 3.32e-12, 0)},
            {},
        ),
        "sideband readout": (_QUIET | {"oms_asds": (0, 1e-9, 0, 0, 0, 1e-9)}, {}),
        "modulation": (_only("modulation_asds"), {}),
        "clock": (_only("clock_asds"), {"clock": False}),
        "tilt": (jitter, {}),
        "angle readout": (jitter | {"dws_asds": 2e-10}, {"ttl": True}),
        "flexing arms": (laser, {"combination": "X1", "order": 41}),
        "interpolation": (laser, {"order": 9}),
        "ranging error": (laser | biased, {}),
        "aliasing": (laser | {"aafilter": ("kaiser", 120, 1.1, 2.9)}, {"order": 41}),
        "flexing with the filter": (
            laser | {"aafilter": ("kaiser", 240, 0.05, 1.5)},
            {"order": 41},
        ),
    }
    worst = []
    for cause, (settings, options) in runs.items():
        *records, instrument = pair.records(120_000, **settings)
        for name in [options.pop("combination")] if "combination" in options else ["X2", "U16_3"]:
            for simulator, data in zip(("LISA Instrument", "gputdi"), records, strict=True):
                f, ratios = over_the_prediction(data, instrument, name, cause, **options)
                label = f"{cause}, {name}, {simulator}, {f[0]:.2g} to {f[-1]:.2g} Hz"
                worst.append(_shown(label, ratios))
    return max(worst) < 0.15


def over_the_prediction(
    data: Any,
    instrument: Instrument,
    name: str,
    cause: str,
    share: float = _LEADING,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies at which a cause leads, and the measured over the predicted ASD in bands."""
    known = {"ttl": instrument.ttl} if options.get("ttl") else {}
    series = gputdi.process(data, name, **options | known)[name]
    f, power = spectrum(series / data.laser_frequency)
    f, power = (each[(f >= BANDS[0]) & (f < 1.0)] for each in (f, power))
    span = data.size / FS
    budget = predict_noise(name, f, instrument, time=data.t0 + span / 2, duration=span, **options)
    # Total frequencies are rounded to about 1e-9 Hz, which the prediction leaves out.
    rounding = (1e-8 / data.laser_frequency) ** 2
    leads = budget.causes[cause] > share * (budget.total + rounding)
    # The window fills in the nulls.
    smooth = np.convolve(budget.total, np.ones(25) / 25, "same")
    leads &= budget.total > 0.7 * smooth
    bands = [leads & (f >= low) & (f < high) for low, high in pairwise(BANDS)]
    ratios = [np.mean((power / budget.total)[band]) for band in bands if band.sum() > 30]
    return f[leads], np.sqrt(ratios)


def speed(pair: Pair) -> bool:
    """Both write a file, with every noise, wrapping ranges and late electronics."""
    size, rounds = 200_000, []
    for _ in range(3):
        theirs = pair.theirs(size, prn_ambiguity=3e5, electro_delays=(1e-6, 2e-6, 3e-6))
        instrument = replace(pair.instrument(), antialias=(240, 1.1, 2.9))
        start = time.perf_counter()
        simulator = Simulator(size / FS, FS, instrument, t0=T0, total=True, backend="cpu")
        write_simulation(simulator, [pair.folder / "ours.h5"], True, None, lambda *_: None)
        rounds.append((theirs, time.perf_counter() - start))
    theirs, ours = np.median(rounds, axis=0)
    print(
        f"LISA Instrument takes {theirs:.1f} s and gputdi {ours:.2f} s: {theirs / ours:.0f} times"
    )
    return bool(theirs / ours >= 25)


def _only(*noises: str) -> dict[str, Any]:
    return {name: level for name, level in _QUIET.items() if name not in noises}


def _shown(label: str, ratios: np.ndarray) -> float:
    """Print the ratios, and return how far the furthest is from 1."""
    print(f"  {label:<68}" + "".join(f"{each:6.3f}" for each in ratios), flush=True)
    return float(np.abs(ratios - 1).max())


def main(python: str, *parts: str) -> bool:
    known = {each.__name__: each for each in (streams, residuals, causes, speed)}
    # The plan leaves the phasemeter's band, and most runs are rightly far above their floor.
    warnings.simplefilter("ignore", gputdi.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        pair = Pair(python, Path(folder))
        verdicts = [known[name](pair) for name in parts or known]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(0 if main(*sys.argv[1:]) else "a bound was missed")
