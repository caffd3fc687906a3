"""Makes other programs' files by running those programs:  python tests/samples/make.py FOLDER

It needs the packages of requirements.txt beside it, and does not import gputdi. `make samples` sets
that up. A file that exists is kept, so delete the folder after a change here.
"""

import json
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np
from lisaglitch import IntegratedShapeletGlitch, ShapeletGlitch
from lisagwresponse import GalacticBinary
from lisainstrument import Instrument
from lisaorbits import KeplerianOrbits
from pytdi import Data, intervar, michelson

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from benchmarks.pytdi_peer import u16_3

YEAR, SHORT_ORBITS = "orbits-3.1-year.h5", "orbits-3.1.h5"
FS, LASER_FREQUENCY, ORDER = 4.0, 2.816e14, 31
LATE = 2e7  # seconds: day 231 of the orbits
BINARY = {"A": 1e-19, "f": 0.012, "df": 0.0, "phi0": 0.7, "iota": 0.6, "psi": 0.4}
BINARY |= {"t_init": LATE, "ra": 1.1, "dec": 0.5}
NO_TILT = {"sc_angular_jitter_asds": (0, 0, 0), "mosa_angular_jitter_asds": (0, 0), "dws_asds": 0}
# The noises that TDI and clock subtraction remove. A run without them gives the floor.
FLOOR = NO_TILT | dict.fromkeys(("laser_asds", "clock_asds", "modulation_asds", "ranging_asds"), 0)
PERFECT_CLOCKS = dict.fromkeys(
    ("clock_freqoffsets", "clock_freqlindrifts", "clock_freqquaddrifts"), 0
)
BEAT_NOTES = "sci_carriers", "sci_usbs", "tmi_carriers", "ref_carriers", "ref_usbs", "mprs"
TELEMETRY = *BEAT_NOTES, "sci_dws_phis", "sci_dws_etas", "moc_time_correlations"
MICHELSONS = {"X2": michelson.X2_ETA, "Y2": michelson.Y2_ETA, "Z2": michelson.Z2_ETA}


def record(path, groups, **settings):
    """Run LISA Instrument, and keep only what a mission would send."""
    Instrument(**settings).export_hdf5("whole.h5", overwrite=True)
    with h5py.File("whole.h5") as whole, h5py.File(path, "w") as file:
        file.attrs.update(whole.attrs)
        for group in groups:
            whole.copy(group, file)


def floor_of(combinations, **settings):
    """PyTDI's combinations, in Hz, of a run with the same seed and only the floor's noises."""
    instrument = Instrument(**settings | FLOOR | PERFECT_CLOCKS)
    instrument.export_hdf5("floor.h5", overwrite=True, keep_all=True)
    data = Data.from_instrument("floor.h5")
    etas = intervar.compute_etas(data, order=ORDER)
    return {name: each.build(**data.args)(etas, order=ORDER) for name, each in combinations.items()}


def binary_file(start, size, step):
    # At the default order of 2, the orbits' spline would cost the response 4e-7 of itself.
    binary = GalacticBinary(**BINARY, orbits=YEAR, orbit_interp_order=5)
    binary.write("binary.h5", step, size, start, mode="w")
    return "binary.h5"


def year_of_orbits(path):
    KeplerianOrbits().write(path, dt=1e5, size=330, t0=0.0, mode="w")


def short_orbits(path):
    KeplerianOrbits().write(path, dt=1e4, size=20, t0=0.0, mode="w")


def link_responses(path):
    GalacticBinary(A=1e-20, f=0.01, ra=1.0, dec=0.3, orbits=SHORT_ORBITS).write(
        path, 1.0, 1000, 500.0
    )


def default_export(path):
    Instrument(size=1200, seed=1, t0=1000.0, orbits=SHORT_ORBITS).export_hdf5(path)


LONG = {"size": 100_000, "seed": 1, "t0": 1e6, "orbits": YEAR} | NO_TILT
FLAWED = {"size": 40_000, "seed": 7, "t0": LATE, "orbits": YEAR}


def long_record(path):
    record(path, BEAT_NOTES, **LONG)


def long_floor(path):
    with h5py.File(path, "w") as file:
        file.update(floor_of(MICHELSONS | {"U16_3": u16_3()}, **LONG))


def with_tilt_and_clocks(path):
    clocks = {"clock_offsets": {"1": 2.5, "2": -1.7, "3": 0.9}, "initial_telemetry_size": 15}
    record(path, TELEMETRY, **FLAWED, **clocks, gws=binary_file(LATE - 500, 22_000, 0.5))


def truth_of_that(path):
    """The binary alone and the floor in barycentric time, and the tilt coefficients."""
    data = Data.from_gws(
        binary_file(LATE, 40_000, 1 / FS), YEAR, gw_dataset="tcb", orbit_dataset="tcb/ltt"
    )
    etas = intervar.compute_etas(data, order=ORDER)
    with h5py.File("instrument-2.3-ttl-clocks.h5") as file:
        settings = json.loads(file.attrs["metadata_json"])
    with h5py.File(path, "w") as file:
        for name, floor in floor_of(MICHELSONS, **FLAWED).items():
            signal = MICHELSONS[name].build(**data.args)(etas, order=ORDER)
            file[f"signal_tcb/{name}"], file[f"floor_tcb/{name}"] = LASER_FREQUENCY * signal, floor
        for kind in ("local_phis", "local_etas", "distant_phis", "distant_etas"):
            file.create_group(f"ttl_coeffs/{kind}").update(settings[f"ttl_coeffs_{kind}"])


def end_of_the_year(path):
    clocks = {"clock_offsets": {"1": 2.4, "2": 30.0, "3": -18.0}, "size": 20_000}
    record(path, TELEMETRY, **FLAWED | clocks, gws=binary_file(LATE - 500, 12_000, 0.5))


def frequency_plan_switch(path):
    """After 2,000 s, two locking beat notes move by 5 and -4 MHz within 10 s."""
    times = np.arange(0, 1.1e6, 10.0)
    notes = {"isi_21": -9.0, "isi_31": 10.0, "rfi_12": 8.0, "rfi_23": -11.0, "rfi_31": 12.0}
    with h5py.File("plan.h5", "w") as file:
        file.attrs.update(version="1.1", dt=10.0, size=times.size)
        for name, megahertz in notes.items():
            change = {"isi_21": 5.0, "rfi_31": -4.0}.get(name, 0.0)
            file[f"N1-12/{name}"] = megahertz + change * (times > 1_002_500)
    plan = {"fplan": "plan.h5", "initial_telemetry_size": 5}
    record(path, TELEMETRY, size=16_000, seed=11, t0=1_000_500.0, orbits=YEAR, **plan)


def glitches(path):
    """One in each place, and one in a laser that `injections_alone` has locked."""
    places = "laser_32", "laser_12", "readout_isi_carrier_12", "readout_isi_usb_21"
    places += "readout_tmi_carrier_31", "readout_rfi_usb_13"
    each = [
        ShapeletGlitch(inj_point=place, t_inj=1100.0 + 30 * number, level=10.0, beta=3.0)
        for number, place in enumerate(places)
    ]
    each.append(IntegratedShapeletGlitch(inj_point="tm_23", t_inj=1150.0, level=1e-6, beta=4.0))
    for glitch in each:
        glitch.write(path, dt=0.125, size=8000, t0=500.0)


def drifting_plan(path):
    with h5py.File(path, "w") as file:
        file.attrs.update(version="1.1", dt=1e4, size=3)
        names = "isi_12", "isi_13", "isi_23", "isi_21", "rfi_12", "rfi_23", "rfi_31"
        for number, name in enumerate(names):
            file[f"N4-32/{name}"] = (-1) ** number * (8 + number) + 0.01 * number * np.arange(3)


def injections_alone(path):
    """Without noise, two simulators must agree sample by sample."""
    instrument = Instrument(
        size=1400,
        t0=1000.0,
        orbits=SHORT_ORBITS,
        orbit_dataset="tcb/ltt",
        lock="N4-32",
        fplan="plan-1.1.h5",
        glitches="glitches-2.0.h5",
        gws="gw-3.0.h5",
        clock_offsets={"1": 2.5, "2": -1.7, "3": 0.9},
        clock_asds=0,
        clock_freqquaddrifts=0,
        electro_delays=(0.01, 0.02, 0.03),
        ranging_asds=0,
        ranging_biases=1e-7,
    )
    instrument.disable_all_noises(excluding=["clock", "ranging"])
    instrument.export_hdf5(path)


def locked_by_a_mapping(path):
    """Its file does not name the locks."""
    lock = dict.fromkeys(("12", "23"), "cavity") | dict.fromkeys(("13", "21", "31"), "adjacent")
    Instrument(size=400, seed=1, lock=lock | {"32": "distant"}).export_hdf5(path)


MAKERS = {
    YEAR: year_of_orbits,
    SHORT_ORBITS: short_orbits,
    "gw-3.0.h5": link_responses,
    "instrument-2.3.h5": default_export,
    "instrument-2.3-long.h5": long_record,
    "instrument-2.3-long.floor.h5": long_floor,
    "instrument-2.3-ttl-clocks.h5": with_tilt_and_clocks,
    "instrument-2.3-ttl-clocks.truth.h5": truth_of_that,
    "instrument-2.3-year-end.h5": end_of_the_year,
    "instrument-2.3-switch.h5": frequency_plan_switch,
    "glitches-2.0.h5": glitches,
    "plan-1.1.h5": drifting_plan,
    "instrument-2.3-injections.h5": injections_alone,
    "instrument-2.3-mapping.h5": locked_by_a_mapping,
}


def main(folder):
    folder.mkdir(exist_ok=True)
    # The programs record the paths that they are given, so they get bare names.
    with tempfile.TemporaryDirectory(dir=folder) as scratch, chdir(scratch):
        for name, make in MAKERS.items():
            if not (folder / name).exists():
                print(f"Making {name}", flush=True)
                make(name)
                Path(name).replace(folder / name)
            Path(name).symlink_to(folder / name)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]).resolve())
