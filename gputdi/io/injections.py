"""What other programs give a simulator to inject: the files of LISA Glitch and LISA GW Response."""

import os
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.io.hdf5 import member, opened, setting
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath

# LISA Glitch's name for each place of a `Glitch`. Its sideband of the test-mass interferometer is
# no stream of ours.
_GLITCH_NAMES = {
    "laser": "laser",
    "test_mass": "tm",
    "sci": "readout_isi_carrier",
    "tmi": "readout_tmi_carrier",
    "ref": "readout_rfi_carrier",
    "sci_sideband": "readout_isi_usb",
    "ref_sideband": "readout_rfi_usb",
}
_DEGREE = 5
# A quintic spline forgets an end by a factor of 0.43 a sample, and so to rounding within these.
_SPARE_SAMPLES = 48
_CHECKED_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class StoredInjection:
    """One series of a file, read a stretch at a time. Beyond its ends it keeps their values."""

    path: str
    dataset: str
    column: tuple[int, ...]  # of a dataset that has several
    span: tuple[float, float]  # the times of its first and last samples, in seconds
    step: float  # seconds

    def __call__(self, times: np.ndarray) -> Any:
        """The values at rising times in seconds, or the number 0 if all are zero."""
        from scipy.interpolate import make_interp_spline

        places = (np.clip(times, *self.span) - self.span[0]) / self.step
        first = max(int(places[0]) - _SPARE_SAMPLES, 0)
        with opened(self.path) as file:
            values = file[self.dataset][first : int(places[-1]) + _SPARE_SAMPLES, *self.column]
            if not np.isfinite(values).all():
                raise InputError(f"its {self.dataset} is not finite near t = {times[0]:.10g} s")
        if not values.any():
            return 0.0
        return make_interp_spline(first + np.arange(values.size), values, _DEGREE)(places)

    def share_lost(self, step: float, start: float, stop: float) -> float:
        """The share of its range that a spline through samples `step` s apart misses, at worst."""
        from scipy.interpolate import make_interp_spline

        start, stop = np.clip([start, stop], *self.span)
        worst, lowest, highest = 0.0, np.inf, -np.inf
        for first in (
            np.arange(start, stop, _CHECKED_AT_ONCE * self.step) if step > self.step else ()
        ):
            last = min(first + _CHECKED_AT_ONCE * self.step, stop)
            fine = np.arange(first, last, self.step)
            if np.any(values := self(fine)):
                spare = _SPARE_SAMPLES * step
                coarse = np.arange(first - spare, last + spare, step)
                spline = make_interp_spline(coarse, self(coarse) + 0 * coarse, _DEGREE)
                worst = max(worst, np.abs(spline(fine) - values).max())
                lowest, highest = min(lowest, values.min()), max(highest, values.max())
        return float(worst / (highest - lowest)) if highest > lowest else 0.0


def read_glitches(path: FilePath) -> dict[tuple[str, str], StoredInjection]:
    """The series of a file of LISA Glitch, by place and bench: in Hz, or a test mass's in m/s."""
    with opened(path) as file:
        names = {
            (place, link): name
            for place, theirs in _GLITCH_NAMES.items()
            for link in LINKS
            if (name := f"{theirs}_{link}") in file
        }
        if not (names or any(name.startswith("readout_tmi_usb") for name in file)):
            raise InputError("it is no file of LISA Glitch, which has datasets such as tm_12")
        return {key: _injection(path, file, name, ()) for key, name in names.items()}


def read_link_responses(path: FilePath) -> list[StoredInjection]:
    """The fractional frequency of each link, from a file of LISA GW Response."""
    with opened(path) as file:
        name = next((each for each in ("tcb/y", "tps/y") if each in file), None)
        if name is None or member(file, name).shape[1:] != (len(LINKS),):
            raise InputError("it is no file of LISA GW Response 2 or 3, which has tcb/y or tps/y")
        return [_injection(path, file, name, (column,)) for column in range(len(LINKS))]


def _injection(
    path: FilePath, file: h5py.File, name: str, column: tuple[int, ...]
) -> StoredInjection:
    dataset = member(file, name)
    if dataset.ndim != 1 + len(column) or len(dataset) <= _DEGREE:
        raise InputError(f"its {name} must be a series of over {_DEGREE} samples")
    t0 = limits.TIME.checked("its setting t0", setting(file.attrs, "t0"))
    step = limits.DURATION.checked("its setting dt", setting(file.attrs, "dt"))
    span = t0, t0 + step * (len(dataset) - 1)
    return StoredInjection(os.path.abspath(path), name, column, span, step)
