"""Runs LISA Instrument, which needs an environment of its own, and prints the seconds.

python lisainstrument_peer.py FOLDER SIZE [SETTINGS]

SETTINGS is a JSON object of more arguments. The orbits are written into the folder on first use.
"""

import json
import sys
import time
from pathlib import Path

from lisainstrument import Instrument
from lisaorbits import KeplerianOrbits


def main(folder: Path, size: int, settings: dict) -> None:
    orbits = folder / "lisa-orbits.h5"
    if not orbits.exists():
        KeplerianOrbits().write(str(orbits), dt=1e5, size=20, t0=0.0, mode="w")
    start = time.perf_counter()
    instrument = Instrument(
        **{"size": size, "seed": 1, "orbits": str(orbits), "t0": 5e5} | settings
    )
    instrument.export_hdf5(str(folder / "instrument.h5"), overwrite=True)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3]) if sys.argv[3:] else {})
