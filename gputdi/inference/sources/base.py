"""The contract of a kind of source.

A user describes a source with a value such as `model.GalacticBinary`. A `Source` wraps that
description, and knows all that differs between kinds: the parameters and their priors, the signal,
the search, and the coordinates in which chains move. Given data it makes a `SourceLikelihood`,
which its search turns into a `Detection`.

The residual is the data less the sources that are already fitted. A view is the whitened part of it
that one likelihood reads: a narrow band about a line, or a wide band.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from gputdi.engine.devices import finish_uploads, host_backend, template_kernels
from gputdi.errors import InputError
from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.noise.check import NoiseCheck, PowerRatio
from gputdi.inference.noise.covariance import Covariance
from gputdi.inference.priors import Choices, Priors
from gputdi.inference.residual import Combinations, EvenTimes, Residual, Signal
from gputdi.inference.sampling.ensemble import Chains, Target
from gputdi.model.orbits import Orbits
from gputdi.model.sources import PAPER_DURATION
from gputdi.records.quality import Event
from gputdi.templates.modes import sampled_response
from gputdi.utils.aliases import Progress
from gputdi.utils.arrays import Array

# A peak is a detection if noise alone gives so high a one, anywhere in the priors, less often.
FALSE_ALARM_RATE = 1e-3
# The confidence of an upper limit.
CONFIDENCE = 0.95

_Tables = TypeVar("_Tables")


class Modes(NamedTuple):
    """A wave, as the first five arguments of `gputdi.modes_to_tdi`."""

    times: Any  # the knots, in seconds
    plus: Any  # each mode's complex amplitude in h+
    cross: Any  # the same in hx
    phase: Any  # each mode's, in radians
    sky: Any


class PlannedRecord(NamedTuple):
    """A record without gaps that has not been taken, for a forecast."""

    start: float  # seconds
    duration: float  # seconds
    combinations: Combinations
    noise: Covariance


class Objection(NamedTuple):
    """A reason to distrust a fit."""

    text: str
    is_fatal: bool = False  # whether the fit is known to be wrong, and so must not be returned


class SecondTry(NamedTuple):
    """How to fit a source again that the default priors about the first guess have missed."""

    description: Any
    choices: Choices
    reason: str | None = None  # to tell the user, unless the priors only gain a little room


class SourceLikelihood(ABC):
    """The likelihood of one source in a view of the residual. Evaluating it changes nothing.

    Values have all the source's parameters, free or fixed, in their last axis.
    """

    guess: Any  # the source's description, with whatever that left open filled in
    priors: Priors
    orbits: Orbits
    noise: NoiseCheck
    backend: str  # on which searches and chains compute their templates

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """The log-likelihood less that of noise alone, for values (batch, n) within the priors.

        The result is on the device of the values.
        """

    @abstractmethod
    def fisher(self, values: np.ndarray) -> Forecast:
        """The SNR, and the Fisher matrix of the free parameters, at one set of values."""

    @abstractmethod
    def power_left_by(self, values: np.ndarray) -> PowerRatio:
        """The power that these values leave where the source lies, over the noise's."""

    @abstractmethod
    def described(self, values: np.ndarray) -> Any:
        """The description of the source that has these values."""

    def exact(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood of a few values on the host, without any approximation for speed."""
        return np.asarray(self(values))

    def harmless_values(self) -> np.ndarray:
        """One set of values at which the likelihood can be evaluated."""
        return np.asarray(self.priors.bounds.mean(axis=1))

    def without_a_search(self) -> Self | None:
        """The likelihood for a user's sampler, or None if only a search can provide that."""
        return self

    @property
    def xp(self) -> Any:
        """The array module of the back end."""
        return template_kernels(self.backend).xp

    def tables_on(self, xp: Any, name: str, make: Callable[[Any], _Tables]) -> _Tables:
        """What `make(xp)` gives, made once for the host and once for each GPU.

        `xp` is NumPy or CuPy, and `name` tells this likelihood's tables apart.
        """
        device = None if xp is np else xp.cuda.runtime.getDevice()
        # The cache is made on first use, since subclasses share no `__init__`.
        tables: dict[Any, _Tables] = vars(self).setdefault("_tables", {})
        if (device, name) not in tables:
            tables[device, name] = make(xp)
            finish_uploads(xp)
        return tables[device, name]

    def __getstate__(self) -> dict[str, Any]:
        # A pool's worker may have no GPU, so a pickle drops the cached tables and uses the host.
        state: dict[str, Any] = vars(self) | {"_tables": {}}
        if self.backend == "cuda":
            state["backend"] = host_backend()
        return state


_Likelihood = TypeVar("_Likelihood", bound=SourceLikelihood)


@dataclass(frozen=True, eq=False, kw_only=True)
class Detection(Generic[_Likelihood]):
    """What a search found. Each kind of source adds what its chains start from."""

    likelihood: _Likelihood  # with all that the search has learned of the data
    best: np.ndarray  # the values at the highest peak within the priors
    false_alarm: float  # the chance that noise alone gives so high a peak within the priors
    upper_limit: float | None = None  # on the amplitude, at `CONFIDENCE`
    neighbours: tuple[Any, ...] = ()  # descriptions of other sources that were subtracted
    set_aside: tuple[Event, ...] = ()  # transients that a wide view was given gaps for

    @property
    def detected(self) -> bool:
        return bool(self.false_alarm < FALSE_ALARM_RATE)


_Detection = TypeVar("_Detection", bound=Detection[Any])


class Source(ABC, Generic[_Likelihood, _Detection]):
    """One source, with the methods of its kind."""

    # What messages call this kind.
    name: ClassVar[str]
    # Whether such a source may be among the transients that a result lists.
    may_be_transient: ClassVar[bool] = False
    # Whether its posterior is sampled even if it is not detected.
    is_sampled_undetected: ClassVar[bool] = False
    # Whether adding pi / 2 to the polarisation and pi to the phase gives the same wave.
    has_twin_modes: ClassVar[bool] = False

    def __init__(self, description: Any) -> None:
        self.description = description

    @staticmethod
    @abstractmethod
    def takes(description: Any) -> bool:
        """Whether a user's description is of this kind."""

    @abstractmethod
    def modes(self, sampling: EvenTimes, orbits: Orbits) -> Modes:
        """The wave of a description that has all its values, for a record with these times."""

    @abstractmethod
    def likelihood(self, residual: Residual, noise: AssumedNoise, choices: Choices) -> _Likelihood:
        """Set the priors about the description, and form the view of the data that they need."""

    @abstractmethod
    def search(self, likelihood: _Likelihood, progress: Progress) -> _Detection:
        """Find the highest peak within the priors, and judge it against the noise."""

    @abstractmethod
    def target(self, detection: _Detection, chains: int, random: np.random.Generator) -> Target:
        """The posterior as the sampler takes it, with a start for at least so many chains."""

    def signal(self, orbits: Orbits) -> Signal:
        """The source as `Residual.minus` takes it: a function that gives (channels, samples)."""

        def rows(sampling: EvenTimes, combinations: Combinations, backend: str) -> Array:
            modes = self.modes(sampling, orbits)
            return sampled_response(modes, orbits, combinations, sampling, backend)[0]

        return rows

    def usual_duration(self, start: float) -> float:
        """The seconds from `start` that a forecast covers by default."""
        return PAPER_DURATION

    def forecast(self, record: PlannedRecord) -> Forecast:
        """The SNR and the Fisher matrix of a description that has all its values."""
        raise InputError(f"there is no forecast for {self.name}; use Likelihood.fisher")

    def among_others(
        self, detection: _Detection, residual: Residual, noise: AssumedNoise
    ) -> _Detection:
        """The detection that remains once the residual's other signals are dealt with."""
        return detection

    def second_try(self, detection: _Detection, choices: Choices) -> SecondTry | None:
        """A better guess or wider priors, if the source lies beyond a prior that is a default."""
        return None

    def objections(
        self, detection: _Detection, best: np.ndarray, chains: Chains
    ) -> Iterator[Objection]:
        """Reasons to distrust a fit whose best values are `best`, the gravest first."""
        return iter(())

    def reported_fisher(self, detection: _Detection, best: np.ndarray) -> Forecast:
        """The SNR and the Fisher errors that a fit reports."""
        forecast: Forecast = detection.likelihood.fisher(best)
        return forecast

    def mode_labels(self, detection: _Detection, samples: np.ndarray) -> np.ndarray | None:
        """For samples (n, parameters), the number of each one's mode, if modes are told apart."""
        return None

    def true_values(self, truth: Any) -> Mapping[str, float] | None:
        """Another description's values by this source's parameters, if they can be compared."""
        return None

    def derived(self, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Further quantities for each sample, from the samples of the free parameters."""
        return {}


def edge_objection(parameter: str, advice: str = "Widen that prior") -> Objection:
    """The objection to a posterior that its prior cuts off."""
    return Objection(
        f"the posterior leans on an edge of the prior on {parameter}, so its mean and width are "
        f"those of the prior's edge. {advice}"
    )
