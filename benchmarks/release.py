"""Our speed beside an earlier commit's, in turns:  python -m benchmarks.release [COMMIT [FILE]]

FILE is a short record, for the command's start-up. It needs 2 GB of temporary disk space.
"""

import compileall
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import gputdi
from benchmarks.memory import measured
from benchmarks.timing import wall_clock
from gputdi.cli import workloads
from gputdi.model.orbits import arguments_of
from gputdi.records.measurements import streams_of

_ROOT = Path(__file__).resolve().parents[1]
_SAMPLES, _ROUNDS = 1_000_000, 9
# It uses only what every release has, and times the call that is named on each line of its input.
_SERVER = """
import pickle, sys, time
import gputdi
from gputdi.model import Orbits
with open(sys.argv[1], "rb") as file:
    totals, eta, orbits = pickle.load(file)
totals, eta = gputdi.Measurements(**totals), gputdi.Measurements(**eta, delays=Orbits(**orbits))
calls = {
    "U16_3 from totals": (totals, "U16_3"),
    "X2, Y2, Z2 from totals": (totals,),
    "X2, Y2, Z2 from eta": (eta, ("X2", "Y2", "Z2"), False),
}
for line in sys.stdin:
    start = time.perf_counter()
    gputdi.process(*calls[line.strip()])
    print(time.perf_counter() - start, flush=True)
"""
_CALLS = "U16_3 from totals", "X2, Y2, Z2 from totals", "X2, Y2, Z2 from eta"


def _kernels(packages: list[Path], folder: Path) -> None:
    data, common = workloads.totals(_SAMPLES), {"fs": workloads.FS, "t0": workloads.T0}
    totals = {name: dict(links) for name, links in streams_of(data).items()} | common
    totals |= {
        "total": True,
        "pseudoranges": data.delays(data.times),
        "modulation_frequencies": dict(data.modulation_frequencies),
    }
    eta = {"eta": workloads.smooth_noise(6, _SAMPLES)} | common
    (folder / "data").write_bytes(pickle.dumps((totals, eta, arguments_of(data.delays.orbits))))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [
        subprocess.Popen([sys.executable, "-c", _SERVER, folder / "data"], cwd=each, **pipes)
        for each in packages
    ]

    def ask(server: subprocess.Popen, name: str) -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    for name in _CALLS:
        # They alternate call by call, as the machine's speed wanders. The first turn compiles.
        seconds = [[ask(server, name) for server in servers] for _ in range(5 * _ROUNDS)][1:]
        theirs, ours = 1e9 * np.median(seconds, axis=0) / _SAMPLES
        print(f"| {name} | {theirs:.0f} ns | {ours:.0f} ns | {theirs / ours:.2f} | |", flush=True)
    for server in servers:
        server.communicate()


def _command(name: str, source: Path, packages: list[Path], folder: Path) -> None:
    runs = [
        [measured("process", source, "-o", folder / "out.h5", package=each) for each in packages]
        for _ in range(_ROUNDS + 1)
    ]
    (their_memory, theirs), (memory, ours) = np.median(runs[1:], axis=0)
    print(
        f"| {name} | {theirs:.2f} s | {ours:.2f} s | {theirs / ours:.2f} | {their_memory:.0f}, "
        f"{memory:.0f} |",
        flush=True,
    )


def _closure() -> None:
    call = partial(gputdi.process, workloads.totals(_SAMPLES), "T2")
    timers = {closure: wall_clock(partial(call, closure=closure)) for closure in (False, True)}
    pairs = [[timer() for timer in timers.values()] for _ in range(3 * _ROUNDS)]
    without, with_it = np.median(pairs[1:], axis=0)
    print(
        f"\nClosure adds {with_it / without - 1:.0%} to the {1e9 * without / _SAMPLES:.0f} ns of T2"
    )


def main(commit: str = "d8fb6d1", short: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(
            ["git", "archive", "--prefix=release/", commit], cwd=_ROOT
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        packages = [folder / "release", _ROOT]
        for package in packages:
            compileall.compile_dir(package / "gputdi", quiet=1)  # as an installed package is
        print(f"| work | {commit} | now | ratio | peak MiB |\n{'| --- ' * 5}|")
        measured("simulate", "--days", 20, "-o", folder / "long.h5", package=packages[0])
        _command("process on 20 days", folder / "long.h5", packages, folder)
        if short:
            _command(f"process on {Path(short).name}", Path(short).resolve(), packages, folder)
        _kernels(packages, folder)
    _closure()


if __name__ == "__main__":
    main(*sys.argv[1:])
