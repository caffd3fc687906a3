"""A merger's templates in a wide view, sampled as densely as the data.

A wide view is a record's whitened spectrum, with the taper of its gaps. Knots are the times at
which the waveform is computed, and splines carry it from those to the samples.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from gputdi.engine.devices import host_backend
from gputdi.inference.priors import Priors
from gputdi.inference.residual import Combinations
from gputdi.inference.sources.merger.chart import Chart
from gputdi.inference.sources.merger.parameters import TIME, mass_in_seconds, merger_of
from gputdi.inference.views.wide import WideView
from gputdi.model.orbits import Orbits, turning_rate
from gputdi.model.orbits.span import within_span
from gputdi.model.sources.black_holes import BlackHoleBinary, Knots, modes_on
from gputdi.model.sources.surrogate import Surrogate
from gputdi.templates.modes import LEAD_TIME, sampled_response
from gputdi.utils.arrays import Array, on_device

# In Hz: a merger's view ends at this frequency.
HIGHEST = 0.1
# It also ends at this share of the sampling rate.
HIGHEST_SHARE = 0.35
# No harmonic has power above this frequency, in cycles for each total mass.
HIGHEST_CYCLES = 0.4
# Knots are at most this share of the arms' turn apart.
_TURN_STEP = 0.03
# In seconds: the arms' turning is measured over so long before the merger.
_TURNING_TIME = 1e5
# In turns a second: arms that turn more slowly, or not at all, count as turning at this rate.
SLOWEST_TURNING = 1e-9
# A dense template's knots for each factor of e in time, which suffice for any merger's SNR.
_DENSE = 1.5 * Knots.density_for(1e4)
# In seconds: a merger's last part starts at least so long before it.
_LEAST_BEFORE = 6000.0
# It ends so many seconds, and so many total masses, after it.
_SECONDS_AFTER = 3000.0
_MASSES_AFTER = 200
# It starts earlier by so many times the time for which the merger is hidden.
_HIDDEN_TIMES = 8
# Its taper rises over this share of the time before the merger, and falls over this of that after.
_RISE_SHARE = 0.3
_FALL_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class MergerTemplates:
    """How to make a merger's templates: the waveform, the detector and the channels."""

    like: BlackHoleBinary  # gives the waveform
    frame: str  # of the sky's angles
    orbits: Orbits
    combinations: Combinations

    @cached_property
    def rough_surrogate(self) -> Surrogate:
        """What a search takes for the waveform, at any mass ratio and spins."""
        return Surrogate.everywhere(self.like.waveform) if self.like.waveform else rough_phenom()

    def chart(self, time: float, priors: Priors | None = None) -> Chart:
        """The coordinates about a merger at this time in seconds."""
        return Chart(self.orbits, time, self.frame, priors)

    def knots(self, centre: float, mass: float, density: float) -> Knots:
        """Knots that crowd about a merger, and elsewhere lie close enough to follow the arms.

        Its time `centre` and its total mass are in seconds. `density` is the knots for each factor
        of e in the time from the merger.
        """
        stop = float(within_span(self.orbits, centre))
        start = float(within_span(self.orbits, stop - _TURNING_TIME))
        turns_a_second = max(turning_rate(self.orbits, start, stop), SLOWEST_TURNING)
        return Knots(centre, mass, density, _TURN_STEP / turns_a_second)

    def dense(self, view: WideView, values: np.ndarray) -> Array:
        """The whitened template (eigenchannels, bins) of values (11,), on the view's device."""
        sampling = view.sampling
        knots = self.knots(values[TIME], mass_in_seconds(values), _DENSE)
        # The wave must be given for `LEAD_TIME` around the view, but not beyond its own ringdown.
        stop = np.clip(knots.end, sampling.start, sampling.stop + LEAD_TIME)
        times = knots.between(sampling.start - LEAD_TIME, stop)
        modes = modes_on(merger_of(values, self.like, self.frame), times, sampling.fs)
        backend = "cuda" if on_device(view.data) else host_backend()
        signals = sampled_response(modes, self.orbits, self.combinations, sampling, backend)
        return view.templates(signals[0])


@cache
def rough_phenom() -> Surrogate:
    """A user's waveform may change between fits, but the default one is fitted once."""
    return Surrogate.everywhere(None)


def last_part(view: WideView, time: float, mass: float, length: float) -> WideView:
    """The view from `length` total masses before a merger until just after it.

    The time and the total mass are in seconds. If a gap or the record's end hides the merger, the
    view starts earlier, to hold enough of the inspiral.
    """
    hidden = time - view.last_time_with_data(time)
    before = max(length * mass, _LEAST_BEFORE) + _HIDDEN_TIMES * hidden
    after = _SECONDS_AFTER + _MASSES_AFTER * mass
    ramps = _RISE_SHARE * before, _FALL_SHARE * after
    return view.cut(time - before, time + after, ramps, HIGHEST_CYCLES / mass)
