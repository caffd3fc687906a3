"""From your own arrays to clock-free TDI:  python examples/own_arrays.py

The arrays here are phases in cycles, made of one tone for each laser and each clock.
"""

import numpy as np

import gputdi

FS, MODULATION = 4.0, 2.4e9
LINKS = ("12", "23", "31", "13", "32", "21")
SCI_BEAT_NOTES = dict(zip(LINKS, (8e6, -12e6, 17e6, -6e6, 19e6, -14e6), strict=True))
LIGHT_TIMES = dict(zip(LINKS, (8.31, 8.37, 8.28, 8.29, 8.36, 8.32), strict=True))
t = np.arange(20_000) / FS


def laser(spacecraft: str, times: np.ndarray) -> np.ndarray:
    return 1e4 * np.sin(0.02 * int(spacecraft) * times)


def clock(spacecraft: str, times: np.ndarray) -> np.ndarray:
    """Its error in seconds."""
    return 1e-10 * np.cos(0.013 * int(spacecraft) * times)


sci, sideband = {}, {}
for link in LINKS:
    (here, there), sent = link, t - LIGHT_TIMES[link]
    sci[link] = laser(there, sent) - laser(here, t) - SCI_BEAT_NOTES[link] * clock(here, t)
    sideband[link] = sci[link] + MODULATION * (clock(there, sent) - clock(here, t))

# With one laser on each spacecraft, the test-mass and reference streams are zero.
data = gputdi.Measurements(
    sci=sci,
    sci_sideband=sideband,
    tmi=0.0,
    ref=0.0,
    units="phase",
    fs=FS,
    delays=LIGHT_TIMES,
    sci_beat_notes=SCI_BEAT_NOTES,
    ref_beat_notes=0.0,
    modulation_frequencies=MODULATION,
)
print(f"one link            {sci['12'].std():.1e} cycles")
for label, subtracted in (("X2", False), ("X2, clock removed", True)):
    tdi = gputdi.process(data, "X2", clock=subtracted)
    print(f"{label:<20}{tdi['X2'][tdi.valid].std():.1e} cycles")
