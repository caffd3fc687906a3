"""The likelihood of one galactic binary."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.noise.check import NoiseCheck, PowerRatio
from gputdi.inference.priors import Choices, Priors, checked_sky, fixed_names
from gputdi.inference.residual import Residual
from gputdi.inference.sources.base import SourceLikelihood
from gputdi.inference.sources.galactic.parameters import (
    BINARY_PARAMETERS,
    FREQUENCY,
    binary_of,
    priors_of,
    surroundings_of,
)
from gputdi.inference.sources.galactic.view import BinaryView, layout_for
from gputdi.inference.views.narrow import POINTS_PER_CYCLE, narrow_view
from gputdi.model.orbits import Orbits
from gputdi.model.sources import GalacticBinary, placed
from gputdi.templates.binaries import summed_products
from gputdi.utils.arrays import Array, moved, namespace, to_host

# Gaps and the record's ends spread a loud binary over so many bins.
_FAR_BINS = 64


class BinaryMap(Protocol):
    """A user's own parameters for a binary, such as a chirp mass and a distance."""

    @property
    def source(self) -> GalacticBinary:
        """A guess, which fixes the band, the epoch and the frame."""

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The limits of each parameter, in order."""

    def binary(self, values: Array) -> Array:
        """From values of shape (batch, n) to the eight parameters of a binary, (batch, 8)."""


class _KernelTables(NamedTuple):
    """A view as the kernel of `InnerProducts` takes it, which needs no whitened template."""

    view: BinaryView
    weighted_data: Array  # (points, channels)
    inverse_covariance: Array  # (points, channels, channels)


@dataclass(eq=False)
class BinaryLikelihood(SourceLikelihood):
    """The likelihood of a binary's eight values. Make one with `binary_likelihood`.

    A call takes values (n, 8) on any device, and gives their log-likelihoods over noise alone.
    """

    guess: GalacticBinary
    priors: Priors
    orbits: Orbits
    noise: NoiseCheck
    backend: str
    surroundings: Priors  # of any binary that can overlap one within the priors
    host_view: BinaryView  # which holds all those

    @property
    def view(self) -> BinaryView:
        """The view on the back end."""
        return self.host_view.on_backend(self.backend)

    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        if self.host_view.nuisance is not None:
            # The kernel cannot allow for the errors of neighbours that were subtracted.
            return moved(self.exact(to_host(values)), xp)
        # The tables are made once for each device. The kernel gives each binary's <d|h> and <h|h>.
        view, data, inverse = self.tables_on(xp, "kernel", self._kernel_tables)
        overlap, norm = summed_products(view.plan, view.rows(values), view.first, data, inverse)
        return overlap - norm / 2

    def exact(self, values: np.ndarray) -> np.ndarray:
        return self.host_view.log_likelihood(values)

    def fisher(self, values: np.ndarray) -> Forecast:
        return self.host_view.forecast(values, self.priors.free)

    def power_left_by(self, values: np.ndarray) -> PowerRatio:
        """The power that a binary (8,) leaves in the band, over that of the noise."""
        view = self.host_view
        # The bins on each side that the view's points can follow: the inverse of `intervals_for`.
        half_width = view.plan.bins / POINTS_PER_CYCLE - 1
        return view.minus(view.templates(values)).power(half_width)

    def described(self, values: np.ndarray) -> GalacticBinary:
        return binary_of(values, self.host_view.plan.frame, self.guess.epoch)

    def with_far_neighbours(self, residual: Residual, noise: AssumedNoise) -> "BinaryLikelihood":
        """The likelihood in a band that also holds the binaries whose side bands may reach this."""
        duration = residual.sampling.duration
        surroundings = surroundings_of(self.guess, self.priors, duration, _FAR_BINS)
        return _in_band(self.guess, self.priors, surroundings, residual, noise)

    def _kernel_tables(self, xp: Any) -> _KernelTables:
        """The view with its whitener folded into the data and the weights, in the module `xp`."""
        view = self.host_view
        # m is an eigenchannel, n a point, and a, b and c are channels. `view.weights` is what gaps
        # and tapers leave of each point, which the data already carry.
        adjoint = view.whitener.conj()
        data = np.einsum("mcn,mn->nc", adjoint, view.data)
        inverse = np.einsum("man,mbn,n->nab", adjoint, view.whitener, view.weights)
        return _KernelTables(
            view if xp is np else view.on_backend("cuda"),
            moved(np.ascontiguousarray(data, complex), xp),
            moved(np.ascontiguousarray(inverse, complex), xp),
        )


def binary_likelihood(
    guess: GalacticBinary, residual: Residual, noise: AssumedNoise, choices: Choices
) -> BinaryLikelihood:
    """The likelihood about a guess, in a view that holds its priors and their surroundings."""
    residual.check_barycentric()
    orbits = noise.orbits
    start = residual.sampling.start
    duration = residual.sampling.duration
    fixed = fixed_names(choices.fixed, BINARY_PARAMETERS)
    sky = checked_sky(guess.sky, fixed, choices.frame)
    guess = placed(dataclasses.replace(guess, sky=sky), orbits, start)

    priors = priors_of(guess, duration, fixed, choices.priors)
    residual.check_frequency(priors.bounds[FREQUENCY].max())
    return _in_band(guess, priors, surroundings_of(guess, priors, duration), residual, noise)


def _in_band(
    guess: GalacticBinary,
    priors: Priors,
    surroundings: Priors,
    residual: Residual,
    noise: AssumedNoise,
) -> BinaryLikelihood:
    """The likelihood in a view that holds the surroundings."""
    assert guess.epoch is not None
    orbits = noise.orbits
    start, duration = residual.sampling.start, residual.sampling.duration
    layout = layout_for(surroundings.bounds, orbits, start, duration, guess.epoch)
    view, check = narrow_view(residual, noise, layout)
    with_templates = BinaryView.of(view, layout, orbits, residual.combinations, guess)
    return BinaryLikelihood(
        guess, priors, orbits, check, residual.backend, surroundings, with_templates
    )
