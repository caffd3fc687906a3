"""Gives a window's delays the curvature that its own pseudoranges are too few to tell.

Closure turns an error of the curvature into an offset of total frequencies, unless drifting clocks
could have made that error. A window's fit errs by 3e-15 / s, and its offsets would bury T2 below
6 mHz. So the orbits give the curvature, and the pseudoranges add only what the clocks can.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.clocks import LEADS
from gputdi.calibration.delays import DelayedOrbits
from gputdi.calibration.ranging import RangeCalibration, RangeFit

# A link's curve is taken at so many of its samples.
_PROBES = 33
_DEGREE = 5
# In seconds. A spline reaches so far beyond its data, since it runs straight on from its ends.
_REACH = 400.0


def steadied(
    fit: RangeCalibration, orbits: DelayedOrbits, measured: Mapping[str, np.ndarray]
) -> RangeCalibration:
    """The fit with those curvatures, given the times of each link's pseudoranges."""
    edges = [-np.inf, *np.mean(np.reshape(fit.resets, (-1, 2)), axis=1), np.inf]
    epochs = []
    for epoch, span in zip(fit.fits, pairwise(edges), strict=True):
        inside = (measured[link][slice(*np.searchsorted(measured[link], span))] for link in LINKS)
        probes = {
            row: times[np.linspace(0, times.size - 1, _PROBES).astype(int)]
            for row, times in enumerate(inside)
            if times.size > _PROBES
        }
        epochs.append(_steadied_epoch(epoch, orbits, probes) if probes else epoch)
    return replace(fit, fits=tuple(epochs))


def _steadied_epoch(
    fit: RangeFit, orbits: DelayedOrbits, probes: dict[int, np.ndarray]
) -> RangeFit:
    """`probes` has times by the row of each link that has data."""
    from scipy.interpolate import make_interp_spline

    def light_times(row: int, times: np.ndarray) -> np.ndarray:
        return np.asarray(orbits(times)[row] - fit.constants[row])

    surpluses = {k: fit.splines[k](at - fit.t0) - light_times(k, at) for k, at in probes.items()}
    bends = np.array([np.polyfit(at - at.mean(), surpluses[k], 2)[0] for k, at in probes.items()])
    # A bend's error falls with its span to this power.
    weights = np.array([np.ptp(times) for times in probes.values()]) ** 2.5
    leads = LEADS[list(probes)]
    bends = leads @ np.linalg.lstsq(leads * weights[:, None], bends * weights)[0]
    splines = list(fit.splines)
    for (row, times), bend in zip(probes.items(), bends, strict=True):
        middle = times.mean()
        line = np.polyfit(times - middle, surpluses[row] - bend * (times - middle) ** 2, 1)
        first, last = np.clip([times[0] - _REACH, times[-1] + _REACH], *orbits.orbits.span)
        knots = np.linspace(first, last, _DEGREE + 1)
        values = light_times(row, knots) + np.polyval([bend, *line], knots - middle)
        splines[row] = make_interp_spline(knots - fit.t0, values, _DEGREE)
    return replace(fit, splines=tuple(splines))
