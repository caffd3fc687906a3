"""The calls that `doctor` checks and times, on made-up data, and how their results compare."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import gputdi
from gputdi.diagnostics import unfused
from gputdi.engine.devices import host_backend
from gputdi.engine.precision import Precision
from gputdi.io.simulation import write_simulation
from gputdi.model import Clocks, Instrument, Orbits, Sky, mission
from gputdi.model.clocks import Pseudoranges
from gputdi.model.presets import with_clocks, with_modulation_noise, with_tilt
from gputdi.records.measurements import streams_of
from gputdi.records.streams import STREAM_NAMES
from gputdi.simulation.simulator import Simulator
from gputdi.utils.arrays import to_host

Call: TypeAlias = Callable[[], Any]
_EIGHT_LINKS = "1<2<1<3<1<3<1<2<1"
# The sampling rate, in Hz.
FS = 4.0
# In seconds. By then all arms flex at different rates.
T0 = 4e6
_SEED = 0


def smooth_noise(rows: int, size: int, seed: int = 0) -> np.ndarray:
    """Noise of unit variance below a tenth of the sampling rate, where all back ends must agree."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal((rows, size)))
    spectrum[:, size // 10 :] = 0
    return np.fft.irfft(spectrum, size) * np.sqrt(5)


def totals(size: int) -> gputdi.Measurements:
    """Total frequencies on Keplerian orbits, with clocks that drift as LISA Instrument's do."""
    instrument, noise = Instrument(), smooth_noise(6, size)
    m = np.array([*dict(instrument.modulation_frequencies).values()])[:, None]
    sci = np.array([*dict(instrument.sci_beat_notes).values()])[:, None] + 30 * noise
    ref = 1e7 * np.array([1, 1, 1, -1, -1, -1])[:, None] + 30 * noise[::-1]
    return gputdi.Measurements(
        sci=sci,
        tmi=ref + 1e-3 * noise,
        ref=ref,
        sci_sideband=sci + (m[::-1] - m) + 1e-3 * np.roll(noise, 1, axis=0),
        ref_sideband=ref + (m[::-1] - m) + 1e-3 * np.roll(noise, 2, axis=0),
        total=True,
        modulation_frequencies=m[:, 0],
        delays=Pseudoranges(instrument.orbits, Clocks(epoch=T0)),
        fs=FS,
        t0=T0,
    )


def fluctuations(size: int) -> gputdi.Measurements:
    """All thirty streams as fluctuations, on Keplerian orbits."""
    instrument = Instrument()
    noise = smooth_noise(30, size).reshape(5, 6, size)
    notes = "sci_beat_notes", "ref_beat_notes", "modulation_frequencies"
    fields: dict[str, Any] = dict(zip(STREAM_NAMES, noise, strict=True))
    fields |= {name: getattr(instrument, name) for name in notes}
    return gputdi.Measurements(**fields, fs=FS, t0=T0, delays=instrument.orbits)


def _eta(size: int) -> gputdi.Measurements:
    return gputdi.Measurements(eta=smooth_noise(6, size), delays=Orbits.keplerian(), fs=FS, t0=T0)


def light_times(size: int) -> np.ndarray:
    """In seconds, by link and sample."""
    return Orbits.keplerian()(T0 + np.arange(size) / FS)


def workloads(
    size: int, backend: str, place: str | None = None, precision: Precision = "auto"
) -> dict[str, Call]:
    """The calls by name. The data are on the back end's device, unless `place` names another."""
    place = place or ("cuda" if backend == "cuda" else "cpu")
    orbits = Orbits.keplerian()
    xp = import_module("cupy") if place == "cuda" else np
    streams, eta = totals(size).to(place), _eta(size).to(place)
    x = xp.asarray(smooth_noise(1, size)[0])
    seconds = xp.asarray(light_times(size)[0])
    waves = streams_of(eta)["eta"]
    options: dict[str, Any] = {"backend": backend, "precision": precision}
    process = partial(gputdi.process, **options)
    response = gputdi.StrainPlan(orbits, FS, size, T0, **options)
    delay = partial(gputdi.delay, seconds=seconds, fs=FS, backend=backend)
    return {
        "delay": partial(delay, x),
        "delay in float32": partial(delay, x.astype(np.float32), dtype="float32"),
        "delay_chain of eight links": partial(
            gputdi.delay_chain, x, _EIGHT_LINKS, orbits, FS, backend=backend, t0=T0
        ),
        "U16_3 from fluctuations": partial(process, fluctuations(size).to(place), "U16_3"),
        "U16_3 from totals": partial(process, streams, "U16_3"),
        "X2, Y2, Z2 from totals": partial(process, streams),
        "X2, Y2, Z2 from totals, planned": partial(gputdi.TDIPlan(streams, **options), streams),
        "X2, Y2, Z2 from eta": partial(process, eta, clock=False),
        "X2, Y2, Z2 from a waveform": partial(response, waves["12"], waves["23"], Sky(1.0, 0.3)),
    }


def unfused_workloads(size: int) -> dict[str, Call]:
    """Those of `workloads` that are also written in whole-array operations, on the GPU."""
    cupy, order = import_module("cupy"), 20
    x = cupy.asarray(smooth_noise(1, size)[0])
    shifts = cupy.asarray(FS * light_times(size))
    streams, eta = fluctuations(size).to("cuda"), _eta(size).to("cuda")
    return {
        "delay": partial(unfused.delay, x, shifts[0], order),
        "delay_chain of eight links": partial(unfused.delay_chain, x, _EIGHT_LINKS, shifts, order),
        "U16_3 from fluctuations": partial(unfused.process, streams, ["U16_3"], shifts, order),
        "X2, Y2, Z2 from eta": partial(unfused.process, eta, ["X2", "Y2", "Z2"], shifts, order),
    }


def write_record(path: Path, days: float) -> int:
    """Simulate a file that has work for every stage of `l1`, and return its number of samples."""
    instrument = with_modulation_noise(with_tilt(with_clocks(mission("lisa"), T0), _SEED))
    simulator = Simulator(days * 86400, FS, instrument, seed=_SEED, t0=T0, backend=host_backend())
    try:
        write_simulation(simulator, [path], overwrite=False, threads=None, progress=lambda *_: None)
    except (gputdi.InputError, OSError) as error:
        raise gputdi.InputError(
            f"cannot write {path} ({error}). Set TMPDIR to a folder that has room"
        ) from error
    return simulator.size


def l1_rows(path: Path) -> np.ndarray:
    """The Michelson channels of an L1 file."""
    tdi = gputdi.read_tdi(path)
    return np.array([tdi[name] for name in ("X2", "Y2", "Z2")])


def rows_of(result: Any) -> np.ndarray:
    """Whatever a workload returns, as the rows of one array on the host."""
    series = list(result.values()) if isinstance(result, Mapping) else result
    return np.atleast_2d([*map(to_host, series)] if isinstance(series, list) else to_host(series))


def difference(result: np.ndarray, expected: np.ndarray) -> float:
    """The largest, over the standard deviation of what is expected. Infinite if the gaps differ."""
    if not np.array_equal(np.isnan(result), np.isnan(expected)):
        return np.inf
    return float(np.nanmax(np.abs(result - expected)) / np.nanstd(expected))


def tolerance_of(work: str) -> float:
    """The largest `difference` between two sound back ends. A wrong tap gives about 1."""
    if work.startswith("l1"):
        return 1e-2  # the result is the noise floor itself, and the accuracy rule allows this much
    if "fluctuations" in work:
        return 1e-6  # the made-up clock terms are 0.02 of the streams, and tiles read them to 3e-5
    return 1e-5 if "float32" in work else 1e-7
