"""Glitches of the lasers, the readouts and the test masses, which the locks then pass on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError
from gputdi.utils import limits
from gputdi.utils.checks import finite_number

# Where a glitch can be, and the noise to which it is added there.
PLACES = {
    "laser": "laser",
    "test_mass": "test_mass",
    "sci": "optical_path",
    "tmi": "test_mass_readout",
    "ref": "reference",
    "sci_sideband": "sideband",
    "ref_sideband": "reference_sideband",
}


@dataclass(frozen=True)
class Glitch:
    """A glitch for `simulate` to add to the physics, before the locks and the anti-alias filter.

    So a glitch in a locking beat note moves its laser, and that of a locked laser has no effect.

    Parameters
    ----------
    place : {"laser", "test_mass", "sci", "tmi", "ref", "sci_sideband", "ref_sideband"}
        A laser, a test mass, or the readout of one stream.
    time : float
        The middle of the glitch, in seconds from the record's first sample.
    size : float
        In Hz; for a test mass, the change of its velocity in m/s.
    width : float
        In seconds. It must span two samples of the physics.
    link : str
        The bench.
    shape : callable, optional
        From an array of times, in widths from the middle, to shares of the size. By default a
        Gaussian pulse, and for a test mass that pulse's integral, a smooth step.

    Raises
    ------
    InputError
        If the place or the link is unknown, or a number is out of its limits.

    Examples
    --------
    >>> jump = gputdi.model.Glitch("laser", 600, size=1e4, link="21")
    >>> data = gputdi.simulate(1200, glitches=[jump])
    >>> round(float(data.sci["12"].max()), -3), round(float(data.times[data.sci["12"].argmax()]))
    (10000.0, 608)
    """

    place: str
    time: float
    size: float
    width: float = 2.0
    link: str = "12"
    shape: Callable[[np.ndarray], Any] | None = None

    def __post_init__(self) -> None:
        if self.place not in PLACES:
            raise InputError(
                f"a glitch cannot be in {self.place!r}: use one of {', '.join(PLACES)}"
            )
        if str(self.link) not in LINKS:
            raise InputError(f"a glitch's link is one of {', '.join(LINKS)}, not {self.link!r}")
        if not (self.shape is None or callable(self.shape)):
            raise InputError("a glitch's shape is a function of the time in widths")
        vars(self).update(
            time=limits.TIME.checked("a glitch's time", self.time),
            size=finite_number("a glitch's size", self.size),
            width=limits.DURATION.checked("a glitch's width", self.width),
            link=str(self.link),
        )
