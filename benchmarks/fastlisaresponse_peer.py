"""Times fastlisaresponse's TDI stage on the CPU. It may run in an environment of its own.

python fastlisaresponse_peer.py FOLDER  reads eta.npz and orbits.h5 there, and writes result.npz.
"""

import sys
import time
from pathlib import Path

import numpy as np
from fastlisaresponse import pyResponseTDI
from lisatools.detector import Orbits


def main(folder: Path) -> None:
    given = np.load(folder / "eta.npz")
    eta, fs = given["eta"], float(given["fs"])
    orbits = Orbits(str(folder / "orbits.h5"), force_backend="cpu")
    stage = pyResponseTDI(
        fs, eta.shape[1], int(given["order"]), "2nd generation", orbits, force_backend="cpu"
    )
    # Version 1.1.17 sets these only when it has made the link responses itself.
    stage.link_space_craft_0_in = [0] * 6
    stage.tdi_start_ind = int(given["margin"])
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        channels = stage.get_tdi_delays(y_gw=eta)
        seconds.append(time.perf_counter() - start)
    np.savez(folder / "result.npz", channels=np.array(channels), seconds=np.median(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
