"""Takes every kernel through its edges on the software driver. test_checks.py runs it.

Two arguments, if given, are a piece of the kernels' text and a fault to put in its place.
"""

import importlib
import sys
import warnings
from itertools import product

import numpy as np

import gputdi
from gputdi.backends.cuda import source
from gputdi.model import Instrument, Orbits
from tests.support import tones
from tests.support.launches import checked_modules

_WILD = [np.nan, np.inf, -np.inf, 1e300, -1e300, 4e15, -4e15, 2.0**31, -(2.0**32), 0.0, 0.5, -1.0]


def exercise(order):
    random = np.random.default_rng(0)
    for size in (0, 1, 4, order + 1, order + 2, 129, 300):
        x = random.standard_normal(size)
        for seconds in (0.3, -0.3, 0.5, np.resize(_WILD, size), random.uniform(-400, 400, size)):
            gputdi.delay(x, seconds, 1.0, order, "cuda")
            gputdi.delay(np.outer([1, 1j, 2], x), seconds, 1.0, order, "cuda", dtype="float32")
            if size >= 4 or np.ndim(seconds) == 0:
                gputdi.delay_chain(x, "1<2>3", [seconds] * 6, 1.0, order, "cuda")
    arms = tones.Arms()
    gapped = arms(np.arange(515) / tones.FS)
    gapped[2, 300:310] = np.nan
    white = tones.white(arms, 515)
    for data in (
        white,
        white.replace(delays=gapped, ref_sideband=None),
        white.replace(delays=8.25),
        tones.totals(arms, 515),
    ):
        for clock in (False, True):
            gputdi.process(data, ["U16_3", "A2"], clock, order, "cuda")


def exercise_tiles_closure_and_waves():
    slow = tones.Arms(1e-3)
    # The second crosses a half sample within a tile.
    for delays in (slow, lambda t: slow(t) + 0.07505 - 2e-7 * t):
        records = tones.white(slow, 2051), tones.totals(slow, 2051)
        for data, precision in product(records, ("double", "mixed")):
            gputdi.process(
                data.replace(delays=delays, t0=33.0),
                "U16_3",
                backend="cuda",
                closure=True,
                precision=precision,
                downsample=2,
            )
    gputdi.process(tones.totals(slow, 2051).to("cuda").replace(t0=1.0), "X2")
    # More outputs than a block can hold, and then a sum of common parts.
    eta = gputdi.Measurements(eta=np.ones((6, 2051)), delays=slow, fs=tones.FS)
    for names in (["X1", "Y1", "Z1", "alpha1"], ["A1", "E1"]):
        gputdi.process(eta, names, clock=False, backend="cuda")
    waves = np.sin(np.arange(2 * 700) / 30).reshape(2, 700)
    for order in (20, 1):
        gputdi.strain_to_tdi(
            waves,
            waves,
            [[1.0, 0.3], [4.0, 0.0]],
            Orbits.keplerian(),
            0.5,
            0.0,
            "X2",
            order,
            "cuda",
        )


def exercise_drawn_noise():
    locked = Instrument(locking="N1-12", antialias=(240, 1.1, 2.9))
    gputdi.simulate(20.25, instrument=locked, backend="cuda")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        intact = source.kernel_source
        assert sys.argv[1] in intact(20)
        source.kernel_source = lambda *variant: intact(*variant).replace(*sys.argv[1:])
    driver, launches = importlib.import_module("emulator"), []
    cupy = importlib.import_module("cupy")
    cupy.RawModule = checked_modules(cupy, launches)
    exercise(20)
    exercise(1)
    exercise_tiles_closure_and_waves()
    exercise_drawn_noise()
    print((sorted({each.name for each in launches}), " ".join(driver.fault_counts())))
