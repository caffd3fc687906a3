"""The likelihood of a black-hole binary, heterodyned in the time domain.

Near a reference, each harmonic of a template differs from the reference's by a slow complex series
times the reference's carrier. That series, its envelope, is a spline through about a hundred fixed
times, the knots. So the log-likelihood is a quadratic form in its values there, whatever the
record's length and its gaps. Cornish (2021, arXiv:2109.02728) describes heterodyning in frequency.

A surrogate stands for the waveform's dependence on the mass ratio and the spins. A dense template
is sampled as the data are.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gputdi.inference.sources.merger.parameters import INTRINSIC, TIME, mass_in_seconds
from gputdi.inference.sources.merger.quadratic_form import quadratic_form
from gputdi.inference.sources.merger.templates import MergerTemplates
from gputdi.inference.views.wide import WideView
from gputdi.model.sources.black_holes import RINGDOWN, Knots
from gputdi.model.sources.surrogate import Surrogate, surrogate_points
from gputdi.templates.mergers import MergerEnvelopes, Selection, lag_of
from gputdi.templates.modes import LEAD_TIME
from gputdi.utils.arrays import Array, namespace, on_device, to_host
from gputdi.utils.monomials import Monomials

# Points that go through the kernels at a time. A processor takes what its cache holds.
_GROUP_ON_A_GPU = 4096
_GROUP_ON_THE_HOST = 128
# Envelopes are smoother than the harmonics themselves, and need this share of their knots.
_KNOT_SHARE = 0.95
# In cycles for each total mass: about the fastest beat between a merger's delayed copies.
_BEAT_CYCLES = 0.1
# Each such beat gets so many more knots for each unit of their density.
_KNOTS_A_BEAT = 0.5
# A surrogate has so many times for each knot. More would resolve the kinks at which a waveform's
# parts are joined, and TDI's derivatives of those would alias at the knots.
_TIMES_A_KNOT = 0.85
# Counted in total masses, it starts so many times earlier than the reference needs.
_EARLIER = 4.0
# It starts at least so many total masses before the merger.
_LEAST_LENGTH = 500.0


class Heterodyne:
    """The likelihood near a reference. Values have shape (batch, 11).

    At first it holds only next to the reference's mass ratio and spins, which serves derivatives.
    `everywhere` and `spanning` give one that holds further.

    Parameters
    ----------
    reference : numpy.ndarray
        The values (11,) near which the likelihood holds.
    density : float
        The knots for each factor of e in the time from the merger.

    Attributes
    ----------
    snr, height : float
        The reference's optimal SNR and its log-likelihood.
    radians : float
        The phase through which the reference's 22 harmonic turns in the view.
    at_reference : numpy.ndarray
        The real numbers of the reference's envelopes (knots, channels, harmonics).
    changes : MergerEnvelopes
        Gives any binary's changes from those, as `form` takes them.
    """

    def __init__(
        self, templates: MergerTemplates, view: WideView, reference: np.ndarray, density: float
    ) -> None:
        self.templates = templates
        self.reference = reference
        self._point = surrogate_points(reference[None])[0]
        mass = mass_in_seconds(reference)
        self._samples_a_mass = view.sampling.fs * mass
        combinations = tuple(templates.combinations.values())

        self._chart = templates.chart(reference[TIME])
        self._region: Monomials | None = None
        arrival = self._chart.arrival(reference)
        last_seen = view.last_time_with_data(arrival)
        lag = lag_of(templates.orbits, combinations, last_seen)
        # TDI sums copies of a wave from up to `lag` before and after. Those of a light binary's
        # merger beat against each other, at up to its highest frequency.
        beats = 2 * lag * min(_BEAT_CYCLES / mass, view.f[-1])
        knots = templates.knots(arrival + lag, mass, density)
        knots = knots._replace(extra=_KNOTS_A_BEAT * density * beats, extra_span=1.5 * lag)
        # The knots stop with the ringdown, or sooner if a gap or the record's end hides that.
        last_time = min(view.last_time_with_data(knots.end) + LEAD_TIME / 2, knots.end)
        times = knots.between(view.sampling.start - LEAD_TIME / 2, last_time)

        length = max(_EARLIER * (arrival - times[0]) / mass, _LEAST_LENGTH)
        unit_knots = Knots(0.0, 1.0, _TIMES_A_KNOT * density, math.inf)
        self._unit_times = unit_knots.between(-length, RINGDOWN)
        self.surrogate = self._tangent(reference)
        detector = templates.orbits, combinations, templates.frame
        envelopes = MergerEnvelopes(*detector, times, self.surrogate, reference)
        at_reference = envelopes.of(reference[None])[0]
        # This takes the waveform's first harmonic to be the 22.
        self.radians = float(np.ptp(envelopes.phase[:, 0]))

        template = templates.dense(view, reference)
        self.snr = view.snr_of(template)
        self.height = float(view.log_likelihood_of(template))
        # The dense template is subtracted exactly, so the splines only model changes from it.
        matched = to_host(view.matched_series(view.data - template))
        self.form = quadratic_form(view, knots, times, envelopes.phase, at_reference, matched)
        self.at_reference = at_reference.view(np.float64).ravel()
        selection = Selection(self.form.kept, self.at_reference, self.form.scales)
        self.changes = envelopes.selecting(selection)

    @staticmethod
    def about(
        templates: MergerTemplates, view: WideView, values: np.ndarray, more_knots: float = 1.0
    ) -> "Heterodyne":
        """The likelihood about values (11,), with `more_knots` times the knots their SNR needs."""
        snr = view.snr_of(templates.dense(view, values))
        density = _KNOT_SHARE * more_knots * Knots.density_for(snr)
        return Heterodyne(templates, view, values, density)

    def everywhere(self, exact_at: np.ndarray) -> Self:
        """The likelihood for a search: exact at some values (11,), and rough at any others."""
        return self._with_rough(Surrogate.exact_at, exact_at)

    def touching_at(self, values: np.ndarray) -> Self:
        """The same with exact derivatives there too, so that it has the true minimum nearby.

        Far away it is rougher than `everywhere`.
        """
        return self._with_rough(Surrogate.touching_at, values)

    def spanning(self, values: np.ndarray, degree: int) -> Self:
        """The likelihood over the region of many values, by polynomials of this degree."""
        points = surrogate_points(np.vstack([self.reference, values]))
        surrogate = Surrogate.spanning(self.surrogate.waveform, self._unit_times, points, degree)
        spanning = self._with(surrogate.faded(self._point, self._samples_a_mass))
        spanning._region = Monomials.spanning(self._intrinsic(values), degree=1)
        return spanning

    def tangent_at(self, values: np.ndarray) -> Self:
        """The likelihood for derivatives at other values (11,)."""
        return self._with(self._tangent(values))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Real vectors (batch, n), whose squared lengths are chi squared up to a constant."""
        return np.vstack([self.form.residuals(self.changes(part)[0]) for part in _groups(values)])

    def data(self) -> np.ndarray:
        """The data as a vector (n,): what `residuals` gives for envelopes that are all zero."""
        no_source = -self.at_reference[self.form.kept] * self.form.scales
        return np.asarray(self.form.residuals(no_source))

    def log_likelihood(self, values: Array) -> Array:
        """The log-likelihood less that of noise alone, as (batch,).

        It is NaN beyond the surrogate's region, and -inf for a mass ratio that is not allowed.
        """
        parts = _groups(values)
        heights = [self.form.log_likelihood(*self.changes(part), self.height) for part in parts]
        return heights[0] if len(heights) == 1 else namespace(values).concatenate(heights)

    def extent(self, values: np.ndarray) -> np.ndarray:
        """How far out the values lie: above 1 they are beyond the surrogate's region."""
        return self.surrogate.monomials.extent(surrogate_points(values))

    def is_beyond_its_knots(self, values: np.ndarray) -> np.ndarray:
        """Whether values lie outside the spanned region in their masses, spins or arrival time.

        Their phase may then part from the reference's faster than the knots can follow.
        """
        assert self._region
        return np.asarray(self._region.extent(self._intrinsic(values)) > 1)

    def on(self, xp: Any) -> Self:
        """The likelihood whose `log_likelihood` runs on the host, or on the current GPU."""
        other = copy.copy(self)
        other.changes = self.changes.on(xp)
        other.form = self.form.on(xp)
        return other

    def _intrinsic(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._chart.points(values)[:, INTRINSIC])

    def _tangent(self, values: np.ndarray) -> Surrogate:
        point = surrogate_points(values[None])[0]
        tangent = Surrogate.tangent(self.templates.like.waveform, self._unit_times, point)
        return tangent.faded(point, self._samples_a_mass)

    def _with_rough(
        self, corrected: Callable[[Surrogate, np.ndarray], Surrogate], values: np.ndarray
    ) -> Self:
        rough = self.templates.rough_surrogate.since(self._unit_times[0]).at_times(self._unit_times)
        surrogate = corrected(rough, surrogate_points(values[None])[0])
        return self._with(surrogate.faded(self._point, self._samples_a_mass))

    def _with(self, surrogate: Surrogate) -> Self:
        other = copy.copy(self)
        other.surrogate = surrogate
        other.changes = self.changes.with_surrogate(surrogate)
        return other


def _groups(values: Array) -> list[Array]:
    size = _GROUP_ON_A_GPU if on_device(values) else _GROUP_ON_THE_HOST
    return [values[first : first + size] for first in range(0, len(values), size)]
