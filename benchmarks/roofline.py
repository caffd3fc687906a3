"""What can be counted without a GPU, and the times that it predicts:  python -m benchmarks.roofline

Instructions are counted in the machine code. `combine` loops over a tree, so its parts are compiled
alone and multiplied by how often the tree takes them. Every branch of a part counts, taken or not.
"""

import re
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from gputdi.algebra.catalogue import combination
from gputdi.algebra.combination import terms_of
from gputdi.backends.cuda.nvrtc import compile_for
from gputdi.backends.cuda.source import KERNELS, kernel_source
from gputdi.backends.interface import Clock, Edge
from gputdi.engine.tree import build_tree

ARCHITECTURES = ("sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120")
# FP64 FLOP/s and bytes/s, from secondary sources. NVRTC 13 has no sm_70, so sm_75 stands in.
GPUS = {
    "V100 PCIe": ("sm_75", 7.0e12, 900e9),
    "A100 80 GB": ("sm_80", 9.7e12, 2039e9),
    "H100 SXM": ("sm_90", 34e12, 3350e9),
    "RTX 4090": ("sm_89", 1.29e12, 1008e9),
}
# For U16_3 from all five streams: the rows read and written, each once.
_BYTES = {"delay": 8 * 3, "split_streams": 8 * 51, "add_received": 8 * 30, "combine": 8 * 13}
_FP64 = re.compile(r"\b(D(ADD|MUL|FMA|SETP|MNMX)|(F2I|I2F|F2F|FRND)\S*\.F64|MUFU\.\w+64H)\b")
_PROBES = """
extern "C" __global__ void single(Source source, double shift, double* out) {
    *out = interpolate<false>(source, thread_sample(), shift).first;
}
extern "C" __global__ void paired(Source source, double shift, Pair* out) {
    *out = interpolate<true>(source, thread_sample(), shift);
}
extern "C" __global__ void light(Curves curves, double shift, Point* out) {
    *out = curve(curves, 0, thread_sample(), shift);
}
"""


class EdgeCounts(NamedTuple):
    edges: int
    single: int  # interpolations of eta alone
    paired: int  # of eta and r
    curves: int  # of delays; constant beat notes cost nothing


def edge_counts(names: list[str], clock: Clock) -> EdgeCounts:
    """A delay from the root reads at no shift, which takes no interpolation."""
    tree = build_tree([terms_of(combination(name)) for name in names])
    edges = list(map(Edge._make, tree.edges.tolist()))
    shifted = [edge for edge in edges if edge.restore != 0 or edge.advance]
    paired = sum(clock == Clock.LINEAR or (clock == Clock.MEASURED and e.steps) for e in shifted)
    # On an orbit an advance settles in two rounds.
    curves = sum(edge.steps + edge.advance for edge in edges)
    return EdgeCounts(len(edges), len(shifted) - paired, paired, curves)


def fp64_instructions(cubin: bytes) -> dict[str, int]:
    files = metadata.files("nvidia-cuda-nvdisasm") or []
    tool = next(file.locate() for file in files if file.stem == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernels.cubin")).write_bytes(cubin)
        listing = subprocess.check_output([str(tool), "-c", str(path)], text=True)
    sections = re.findall(
        r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", listing, re.DOTALL | re.MULTILINE
    )
    # The slow path of a division is a subroutine after the kernel's own code.
    return {name: len(_FP64.findall(code.split(".weak")[0])) for name, code in sections}


def per_sample(listed: dict[str, int]) -> dict[str, int]:
    tree, single, paired = edge_counts(["U16_3"], Clock.LINEAR), listed["single"], listed["paired"]
    # An edge's own work is what stays of the kernel without its interpolations and curves.
    edge = listed["combine"] - single - paired - 4 * listed["light"]
    link = listed["add_received"] - single - paired
    return {
        "delay": listed["delay"],
        "split_streams": 3 * listed["split_streams"],
        "add_received": 6 * link + 3 * (single + paired),
        "combine": tree.edges * edge + tree.paired * paired + tree.curves * listed["light"],
    }


def main(order: int = 20) -> None:
    print(f"Order {order}, a sample of U16_3 from all streams\n")
    print("| architecture | kernel | registers | spilled bytes | FP64 instructions | bytes |")
    print("| --- " * 6 + "|")
    work = {}
    for architecture in ARCHITECTURES:
        compiled = compile_for(architecture, kernel_source(order) + _PROBES)
        work[architecture] = per_sample(fp64_instructions(compiled.cubin))
        for kernel in KERNELS:
            registers, _, spilled = compiled.usage[kernel]
            counts = registers, spilled, work[architecture][kernel], _BYTES[kernel]
            print(f"| {architecture} | {kernel} | {' | '.join(map(str, counts))} |")

    print("\nPredicted, not measured: the least nanoseconds a sample, and what bounds them\n")
    print(f"| GPU | {' | '.join(KERNELS)} | U16_3 |\n{'| --- ' * 6}|")
    for gpu, (architecture, flops, bandwidth) in GPUS.items():
        # The peak counts a fused multiply-add as two.
        bounds = [
            max(
                (2e9 * work[architecture][k] / flops, "FP64"),
                (1e9 * _BYTES[k] / bandwidth, "memory"),
            )
            for k in KERNELS
        ]
        cells = " | ".join(f"{time:.2g} ({bound})" for time, bound in bounds)
        print(f"| {gpu} | {cells} | {sum(time for time, _ in bounds[1:]):.2g} |")


if __name__ == "__main__":
    main()
