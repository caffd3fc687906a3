"""The likelihood of a merger: heterodyned near a reference, and from dense templates elsewhere.

The heterodyne is fast, since a polynomial surrogate stands for the waveform in it. It holds where
its `extent` is at most 1. Dense templates are sampled as the data are, and are slow. A view is the
data's whitened spectrum, and a mode is one peak of the posterior.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.noise.check import NoiseCheck, NoiseRule, PowerRatio
from gputdi.inference.priors import Choices, Priors, checked_sky
from gputdi.inference.residual import Residual, Trend
from gputdi.inference.sources.base import SourceLikelihood
from gputdi.inference.sources.merger.heterodyne import Heterodyne
from gputdi.inference.sources.merger.laplace import LaplaceModes, forecast_at
from gputdi.inference.sources.merger.parameters import (
    COUNT,
    TIME,
    has_allowed_masses,
    mass_in_seconds,
    merger_of,
    merger_priors,
    merger_values,
)
from gputdi.inference.sources.merger.templates import (
    HIGHEST,
    HIGHEST_SHARE,
    MergerTemplates,
    last_part,
)
from gputdi.inference.views.spectrogram import power_left_by, usable_wide_view, with_checked_noise
from gputdi.inference.views.wide import WideView
from gputdi.model.orbits import Orbits
from gputdi.model.sources.black_holes import RINGDOWN, BlackHoleBinary
from gputdi.records.quality import Event
from gputdi.utils.arrays import Array, moved, namespace, to_host

# The surrogate spans so many draws, from up to so many times the posterior's width.
_REGION_DRAWS = 4000
_REGION_WIDTH = 2.5
# Its degree, which is one more for each reference that has been taken anew.
_DEGREE = 5
# Each new reference has this factor more knots than the one before.
_MORE_KNOTS = 1.35
# Beyond an extent of 1 the heterodyne gives NaN, and a GPU may round that limit differently.
_SURELY_WITHIN = 1 - 1e-9
# In total masses: a fit's residual is checked over so long before the merger.
_CHECKED_LENGTH = 30_000.0
# A transient is a merger's own if it comes within so many total masses of it.
_OWN_MASSES = 50
# In seconds: a taper hides the last of the data, so it may also come so long after those.
_OWN_SECONDS = 600.0
# In total masses: the trend of a longer stretch holds under 1e-5 of the signal there.
_SHORT_STRETCH = 8000.0
# The trends of so many stretches are left free, the last before the merger.
_MOST_FREE_TRENDS = 10
# A straight line over so many samples stands for an impulse, whose exact time is then free.
_IMPULSE_SAMPLES = 10
# It is left free if that lowers chi squared by this much, as noise does in under 1% of fits.
_LOUD_IMPULSE = 17.0


class TimedEvent(NamedTuple):
    """A transient, and the times of the waves that it covers, in seconds."""

    event: Event
    start: float
    stop: float


@dataclass(eq=False)
class MergerLikelihood(SourceLikelihood):
    """Make one with `merger_likelihood`. It can be called once it is `referred_to` some values."""

    guess: BlackHoleBinary
    priors: Priors
    orbits: Orbits
    noise: NoiseCheck
    backend: str
    templates: MergerTemplates
    host_view: WideView  # the view in use, with the measured noise and the gaps of `set_aside`
    original_view: WideView  # what that is made from: all the data, under the assumed noise
    transients: tuple[TimedEvent, ...]  # those of the residual
    trends: tuple[Trend, ...]  # those that were taken off the data
    noise_rule: NoiseRule
    guessed_values: np.ndarray | None  # if the user gave all eleven
    set_aside: tuple[TimedEvent, ...] = ()
    heterodyne: Heterodyne | None = None

    @property
    def view(self) -> WideView:
        """The view on the back end."""
        return self.tables_on(self.xp, "view", self.host_view.on)

    @property
    def near(self) -> Heterodyne:
        """The heterodyne, on the host."""
        if self.heterodyne is None:
            raise InputError("no merger was found to refer the likelihood to; give a whole source")
        return self.heterodyne

    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        near = self.tables_on(xp, "heterodyne", self.near.on)
        heights = near.log_likelihood(values)
        # On a GPU this is the one wait of a call.
        rows = to_host(values)
        is_far = has_allowed_masses(rows) & (
            (near.extent(rows) > _SURELY_WITHIN) | near.is_beyond_its_knots(rows)
        )
        if (far := np.flatnonzero(is_far)).size:
            heights[moved(far, xp)] = moved(self.exact(rows[far]), xp)
        return heights

    def exact(self, values: np.ndarray) -> np.ndarray:
        view = self.view
        templates = (self.templates.dense(view, each) for each in values)
        return np.array([float(view.log_likelihood_of(template)) for template in templates])

    def fisher(self, values: np.ndarray) -> Forecast:
        near = self.heterodyne
        if near is None or near.extent(values[None]).item() > 1:
            near = Heterodyne.about(self.templates, self.view, values)
        return forecast_at(near.tangent_at(values), self.priors, values)

    def power_left_by(self, values: np.ndarray) -> PowerRatio:
        part = last_part(self.view, self.arrival(values), mass_in_seconds(values), _CHECKED_LENGTH)
        return power_left_by(part, self.templates.dense(part, values))

    def described(self, values: np.ndarray) -> BlackHoleBinary:
        return merger_of(values, self.guess, self.templates.frame)

    def harmless_values(self) -> np.ndarray:
        return self.near.reference

    def without_a_search(self) -> Self | None:
        values = self.guessed_values
        if values is None:
            return None
        # The guess stands for the search's result: other transients become gaps, the noise is
        # checked with the guess subtracted, and the guess becomes the reference.
        others = self.apart_from(self.arrival(values), mass_in_seconds(values), self.transients)
        alone = self.setting_aside(others).with_artefacts_freed(values)
        return alone.with_noise_checked(values).referred_to(values)

    def arrival(self, values: np.ndarray) -> float:
        """The time in seconds at which a merger shows at the constellation."""
        return self.templates.chart(values[TIME]).arrival(values)

    def apart_from(
        self, time: float, mass: float, transients: Iterable[TimedEvent]
    ) -> tuple[TimedEvent, ...]:
        """Those transients that are not a merger of this time and total mass, both in seconds."""
        # A merger that a gap or the record's end hides is loudest where the data stop.
        last_seen = self.original_view.last_time_with_data(time)
        margin = _OWN_SECONDS + _OWN_MASSES * mass
        return tuple(
            each for each in transients if not each.start - margin < last_seen < each.stop + margin
        )

    def setting_aside(self, transients: tuple[TimedEvent, ...]) -> Self:
        """The likelihood with gaps at these transients, and at no others."""
        if transients == self.set_aside:
            return self
        # Start from all the data, which undoes the old gaps, but keep the noise that is in use.
        view = self.original_view.with_noise(self.host_view.table)
        view = view.with_gaps([(each.start, each.stop) for each in transients])
        view = view.with_free_trends(self.host_view.free_trends)
        return replace(self, host_view=view, set_aside=transients, heterodyne=None)

    def with_trends_freed(self, time: float, mass: float) -> Self:
        """The likelihood for a merger of this time and total mass, both in seconds.

        A short stretch's trend holds some of such a signal, and so is left free.
        """
        short = [
            each
            for each in self.trends
            if each.stop - each.start < _SHORT_STRETCH * mass
            and each.start < time + RINGDOWN * mass
        ]
        view = self.host_view.with_free_trends(tuple(short[-_MOST_FREE_TRENDS:]))
        return replace(self, host_view=view, heterodyne=None)

    def with_artefacts_freed(self, values: np.ndarray) -> Self:
        """The likelihood that ignores where sampled templates near these values differ from data.

        That is in the trends of short stretches, and sometimes in an impulse at the merger. What a
        coarsely sampled template aliases to zero frequency has that shape. TDI leaves so little
        noise there that, on short arms, it can be loud.
        """
        time = self.arrival(values)
        freed = self.with_trends_freed(time, mass_in_seconds(values))
        view = freed.host_view
        reach = _IMPULSE_SAMPLES / 2 / view.sampling.fs
        impulse = Trend(time - reach, time + reach, degree=1)
        blind = view.with_free_trends((*view.free_trends, impulse))
        with_it, without_it = (
            each.snr_of(each.data - self.templates.dense(each, values)) ** 2
            for each in (view, blind)
        )
        return replace(freed, host_view=blind) if with_it - without_it > _LOUD_IMPULSE else freed

    def with_noise_checked(self, values: np.ndarray | None) -> Self:
        """The likelihood whose noise was held against the data, less the merger of these values."""
        # Keep the gaps, but go back to the assumed noise, so that two scalings do not multiply.
        view = self.host_view.with_noise(self.original_view.table)
        template = 0.0 if values is None else self.templates.dense(view, values)
        time = None if values is None else float(values[TIME])
        view, check = with_checked_noise(view, self.noise_rule, template, time=time)
        return replace(self, host_view=view.faded_in(), noise=check, heterodyne=None)

    def referred_to(
        self, values: np.ndarray, region: np.ndarray | None = None, attempt: int = 0
    ) -> Self:
        """The likelihood heterodyned about these values, whose surrogate spans others (n, 11).

        By default those are about the values' own Laplace approximation. A later `attempt` takes
        more knots and a higher degree.
        """
        heterodyne = Heterodyne.about(self.templates, self.view, values, _MORE_KNOTS**attempt)
        if region is None:
            region = region_of(LaplaceModes.about_reference(heterodyne, self.priors))
        return replace(self, heterodyne=heterodyne.spanning(region, _DEGREE + attempt))


def merger_likelihood(
    guess: BlackHoleBinary, residual: Residual, noise: AssumedNoise, choices: Choices
) -> MergerLikelihood:
    """The likelihood in a wide view of the whole record, as yet without a reference.

    A loud inspiral passes for noise where it lingers. So the noise that is measured here only
    serves the search. `with_noise_checked` measures it again, once the merger can be subtracted.
    """
    residual.check_barycentric()
    sampling = residual.sampling
    priors = merger_priors(guess, (sampling.start, sampling.stop), choices)
    # The priors have checked that a fixed sky is given.
    sky = checked_sky(guess.sky, fixed=[], frame=choices.frame)
    original_view = usable_wide_view(residual, noise, min(HIGHEST, HIGHEST_SHARE * sampling.fs))
    view, check = with_checked_noise(original_view, noise.rule, is_final=False)
    return MergerLikelihood(
        guess=dataclasses.replace(guess, sky=sky),
        priors=priors,
        orbits=noise.orbits,
        noise=check,
        backend=residual.backend,
        templates=MergerTemplates(guess, sky.frame, noise.orbits, residual.combinations),
        host_view=view.faded_in().on(np),
        original_view=original_view.on(np),
        transients=timed_transients(residual),
        trends=residual.trends(),
        noise_rule=noise.rule,
        guessed_values=merger_values(guess),
    )


def timed_transients(residual: Residual) -> tuple[TimedEvent, ...]:
    """The transients of a residual."""
    return tuple(TimedEvent(event, *residual.times_of(event)) for event in residual.transients)


def enough_of(values: np.ndarray, is_usable: np.ndarray, count: int) -> np.ndarray:
    """So many of the usable values (n, 11), which are repeated if they are too few."""
    if not is_usable.any():
        raise InputError("the merger in these data lies outside the priors; widen them")
    return np.resize(values[is_usable], (count, COUNT))


def region_of(modes: LaplaceModes) -> np.ndarray:
    """Values (n, 11) whose mass ratios and spins span the modes, as far as the priors allow."""
    points = modes.drawn(_REGION_DRAWS, _REGION_WIDTH, np.random.default_rng(0))
    values = modes.chart.values(np.clip(points, *modes.chart.limits.T))
    return enough_of(values, has_allowed_masses(values), _REGION_DRAWS)
