"""Peak memory and time of the commands on 2 and 20 days:  python -m benchmarks.memory

It needs 2 GB of temporary disk space.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measured(*arguments: object) -> tuple[float, float]:
    """A command's peak resident memory in MiB, and its seconds."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "gputdi", *map(str, arguments), "--overwrite"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return usage.ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    ), time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        streams, tdi = Path(folder, "streams.h5"), Path(folder, "tdi.h5")

        def both(days: float) -> dict[str, tuple[float, float]]:
            return {
                "simulate": measured("simulate", "--days", days, "-o", streams),
                "process": measured("process", streams, "-o", tdi),
            }

        both(0.01)  # compiles the kernels
        results = {days: both(days) for days in (2, 10, 20)}
    print("| command | days | peak MiB | seconds |\n| --- | --- | --- | --- |")
    for command in ("simulate", "process"):
        for days, figures in results.items():
            print("| {} | {} | {:.0f} | {:.1f} |".format(command, days, *figures[command]))


if __name__ == "__main__":
    main()
