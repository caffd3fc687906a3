"""The series of an output that is still being made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gputdi.io.resumable import ResumableOutput
from gputdi.utils.arrays import Array
from gputdi.utils.staging import uploaded


def datasets_of(names: Sequence[str], flag_groups: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The type of each dataset that has a value for each sample."""
    series = {f"tdis/{name}": "<f8" for name in names}
    flags = [*(f"channel_flags/{name}" for name in names), *(f"tdis/{k}" for k in flag_groups)]
    return series | dict.fromkeys(flags, "i1")


def with_flags(
    rows: Mapping[str, np.ndarray], flag_groups: Mapping[str, Sequence[str]]
) -> dict[str, np.ndarray]:
    """The samples of each of `datasets_of`, given those of the series."""
    own = {name: np.isnan(row) for name, row in rows.items()}
    unions = [np.logical_or.reduce([own[name] for name in names]) for names in flag_groups.values()]
    values = *rows.values(), *own.values(), *unions
    return dict(zip(datasets_of(list(rows), flag_groups), values, strict=True))


def write_rows(
    output: ResumableOutput,
    first: int,
    rows: Mapping[str, np.ndarray],
    flag_groups: Mapping[str, Sequence[str]],
) -> int:
    """Write series and their flags. Returns the first group's flagged samples."""
    datasets = with_flags(rows, flag_groups)
    for name, row in datasets.items():
        output.write(name, first, row)
    return int(np.count_nonzero(datasets[f"tdis/{next(iter(flag_groups))}"]))


@dataclass(frozen=True)
class WrittenSeries:
    """Gives any slice of a series, with NaN in its gaps even after they were filled."""

    output: ResumableOutput
    name: str
    may_be_filled: bool
    on_gpu: bool

    @property
    def size(self) -> int:
        return self.output.length_of(f"tdis/{self.name}")

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.size)

        def fill(_: slice, first: int, out: np.ndarray) -> np.ndarray:
            self.output.read(f"tdis/{self.name}", start + first, out[0])
            if self.may_be_filled:
                flags = np.empty(out.size, bool)
                self.output.read(f"channel_flags/{self.name}", start + first, flags)
                out[0, flags] = np.nan
            return out

        shape = 1, stop - start
        return (uploaded(shape, fill) if self.on_gpu else fill(span, 0, np.empty(shape)))[0]
