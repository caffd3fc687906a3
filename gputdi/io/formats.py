"""Tells the kinds of input file apart by content, and says where each keeps what."""

import h5py
import numpy as np

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.errors import InputError
from gputdi.ground import limits
from gputdi.io import lisa_instrument
from gputdi.io.hdf5 import MEASUREMENTS_FORMAT, TDI_FORMAT, json_object, member, own_format, plain
from gputdi.io.layout import Layout, present, sampling_of
from gputdi.io.metadata import stored_metadata
from gputdi.model.missions import mission
from gputdi.model.noise import described
from gputdi.records.measurements import LISA_LASER_FREQUENCY
from gputdi.records.streams import DWS_NAMES, STREAM_NAMES
from gputdi.records.tables import Sampling
from gputdi.records.time_correlations import checked_correlations

_PIECE = 1 << 20
_TRIANGLE = dict(zip(STREAM_NAMES, ("sci_c", "tm_c", "ref_c", "sci_sb", "ref_sb"), strict=True))
# In Hz. Its files do not hold these.
TRIANGLE_MODULATION = {link: 2.4e9 if link in LEFT_LINKS else 2.401e9 for link in LINKS}


def identify(file: h5py.File) -> Layout:
    kind = own_format(file)
    if kind == MEASUREMENTS_FORMAT:
        return _simulation(file)
    if kind == TDI_FORMAT:
        raise InputError(
            "it holds TDI combinations, not measurements. Open it with gputdi.read_tdi"
        )
    if layout := lisa_instrument.layout_of(file):
        return layout
    if _TRIANGLE["sci"] in file:
        return _triangle(file)
    for timescale in ("tps", "tcb"):
        if f"{timescale}/y" in file:
            return _gw_response(file, timescale)
    if "eta" in file:
        return _eta_only(file)
    if "tcb/x" in file or "tcb/sc_1" in file:
        raise InputError("it holds orbits, not measurements. Pass it as --orbits")
    if any(name in file for name in ("tdis", "obs/tdi", "H5LISA", "XYZ", "X2")):
        raise InputError(
            "it holds another program's TDI combinations, as a Mojito or LDC file does. They "
            "need no processing, and no command of gputdi takes them. Load the series with the "
            "mojito package or h5py; gputdi.inference.spectrum takes arrays"
        )
    held = ", ".join(sorted(file)[:6]) or "nothing"
    raise InputError(
        f"it holds {held}, and no measurements that gputdi knows. It reads files of LISA "
        "Instrument, Triangle, LISA GW Response and gputdi simulate, and those with eta and time"
    )


def _gw_response(file: h5py.File, timescale: str) -> Layout:
    origin = f"LISA GW Response {plain(file.attrs.get('version', ''))}".strip()
    return Layout(
        sampling_of(file.attrs),
        {"eta": f"{timescale}/y"},
        {"units": "fractional"},
        {"origin": origin, "wave_sign": 1, "filter_delay": 0.0, "timescale": timescale},
        timescale=timescale,
    )


def _eta_only(file: h5py.File) -> Layout:
    metadata = {"origin": "a file of eta", "filter_delay": 0.0}
    return Layout(
        _evenly_spaced(member(file, "time")), {"eta": "eta"}, {"units": "fractional"}, metadata
    )


def _triangle(file: h5py.File) -> Layout:
    sampling = _evenly_spaced(member(member(file, "time"), "1"))
    fs = limits.RATE.checked("its fsample", np.ravel(member(file, "fsample")[()])[0])
    if abs(fs / sampling.fs - 1) > 1e-6:
        raise InputError(f"its fsample is {fs:g} Hz, and its times step at {sampling.fs:g} Hz")
    metadata = {
        "origin": "Triangle",
        "mission": "Taiji",
        "timescale": "clocks",
        "filter_delay": 0.0,
    }
    metadata |= {"noise": described(mission("taiji").noise)}
    return Layout(
        sampling._replace(fs=fs),
        present(file, _TRIANGLE),
        {
            "total": True,
            "laser_frequency": LISA_LASER_FREQUENCY,
            "modulation_frequencies": TRIANGLE_MODULATION,
        },
        metadata,
        timescale="tcb",
        pseudoranges="mpr" if "mpr" in file else None,
        assumed=("laser_frequency", "modulation_frequencies"),
        maybe_proper_time=True,
    )


def _evenly_spaced(time: h5py.Dataset) -> Sampling:
    if time.ndim != 1 or time.size < 2:
        raise InputError(f"its time has shape {time.shape}, and must list at least two seconds")
    t0, last = limits.TIME.checked("its first time", float(time[0])), float(time[-1])
    step = limits.DURATION.checked("its time step", (last - t0) / (time.size - 1))
    for start in range(0, time.size, _PIECE):
        piece = time[start : start + _PIECE]
        if not (
            np.abs(piece - t0 - step * np.arange(start, start + piece.size)) < 1e-4 * step
        ).all():
            raise InputError("its times are not evenly spaced. Fill missing samples with NaN")
    return Sampling(t0, 1 / step, time.size)


def _simulation(file: h5py.File) -> Layout:
    streams = present(file, {name: name for name in (*STREAM_NAMES, *DWS_NAMES)})
    arguments = json_object(file.attrs, "settings")
    if ground := file.get("time_correlations"):
        given = member(ground, "times")[()], member(ground, "offsets")[()]
        arguments["time_correlations"] = checked_correlations(given)
    ranges = "pseudoranges" if "pseudoranges" in file else None
    return Layout(
        sampling_of(file.attrs), streams, arguments, stored_metadata(file), 0, "tcb", ranges
    )
