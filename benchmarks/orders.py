"""The floor test at several orders:  python -m benchmarks.orders MEASUREMENTS FLOOR

FLOOR holds X2, Y2, Z2 and U16_3 from the same seed without laser, clock and ranging noise.
"""

import sys
from itertools import pairwise
from pathlib import Path

import gputdi
from benchmarks import floor


def main(measurements: Path, floor_file: Path) -> None:
    data, floors = gputdi.read(measurements), floor.read_floor(floor_file)
    edges = (*floor.BANDS, 1.0)
    print("| | order |", " | ".join(f"{low:g} to {high:g}" for low, high in pairwise(edges)), "|")
    runs = [(name, 20, True) for name in floors]
    runs += [("U16_3", order, True) for order in (8, 14, 21, 32)] + [("U16_3", 20, False)]
    for name, order, clock in runs:
        series = gputdi.process(data, name, clock, order)[name]
        ratios = floor.band_ratios(series, floors[name], data.fs, edges)
        cells = " | ".join(f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}" for ratio in ratios)
        print(f"| {name}{', no clock subtraction' * (not clock)} | {order} | {cells} |")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
