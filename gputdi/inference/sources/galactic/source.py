"""A galactic binary, found by the F-statistic and fitted together with its neighbours."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gputdi.errors import holding_warnings
from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.priors import Choices
from gputdi.inference.residual import EvenTimes, Residual
from gputdi.inference.sampling.ensemble import Chains, Target
from gputdi.inference.sampling.modes import mode_labels
from gputdi.inference.sources.base import (
    Modes,
    Objection,
    PlannedRecord,
    SecondTry,
    Source,
)
from gputdi.inference.sources.chirp import as_binary, chirp_modes
from gputdi.inference.sources.galactic import checks, search
from gputdi.inference.sources.galactic.chains import binary_target
from gputdi.inference.sources.galactic.likelihood import BinaryLikelihood, binary_likelihood
from gputdi.inference.sources.galactic.parameters import (
    BINARY_PARAMETERS,
    INCLINATION,
    SKY,
    chirp_mass_and_distance,
    values_of,
)
from gputdi.inference.sources.galactic.search import BinaryDetection
from gputdi.inference.sources.galactic.sky_grid import toward
from gputdi.inference.sources.galactic.view import BinaryView, layout_for
from gputdi.inference.views.narrow import empty_narrow_view
from gputdi.model.orbits import Orbits
from gputdi.model.sources import GalacticBinary, Monochromatic, placed
from gputdi.utils.aliases import Progress
from gputdi.utils.progress import no_progress

# A drift is measured if it is above zero in this share of the samples.
_SURELY_RISING = 0.999
# In radians on the sky, and in the cosine of the inclination: modes are told apart from about this.
_MODE_RESOLUTION = 0.2


class GalacticSource(Source[BinaryLikelihood, BinaryDetection]):
    """A `GalacticBinary`."""

    name = "gputdi.model.GalacticBinary"
    has_twin_modes = True

    @staticmethod
    def takes(description: Any) -> bool:
        return isinstance(description, GalacticBinary)

    def modes(self, sampling: EvenTimes, orbits: Orbits) -> Modes:
        return chirp_modes(self.description, sampling, orbits)

    def likelihood(
        self, residual: Residual, noise: AssumedNoise, choices: Choices
    ) -> BinaryLikelihood:
        return binary_likelihood(self.description, residual, noise, choices)

    def search(self, likelihood: BinaryLikelihood, progress: Progress) -> BinaryDetection:
        return search.find_binary(likelihood, progress)

    def among_others(
        self, detection: BinaryDetection, residual: Residual, noise: AssumedNoise
    ) -> BinaryDetection:
        """Fit the neighbours too. If more than noise is left, also seek them further away."""
        near = search.among_neighbours(detection)
        if not near.detected or search.is_complete(near):
            return near
        with holding_warnings():
            wider = detection.likelihood.with_far_neighbours(residual, noise)
        far = search.among_neighbours(search.find_binary(wider, no_progress))
        return far if far.detected and search.is_complete(far) else near

    def target(
        self, detection: BinaryDetection, chains: int, random: np.random.Generator
    ) -> Target:
        likelihood = detection.likelihood
        return binary_target(likelihood.view, likelihood.priors, detection.peaks, chains, random)

    def forecast(self, record: PlannedRecord) -> Forecast:
        orbits = record.noise.orbits
        binary = placed(self.description, orbits, record.start)
        values = values_of(binary)
        # The view need hold only this one binary, so its bounds have no width.
        bounds = np.column_stack([values, values])
        layout = layout_for(bounds, orbits, record.start, record.duration, binary.epoch)
        empty = empty_narrow_view(layout, record.noise)
        view = BinaryView.of(empty, layout, orbits, record.combinations, binary)
        return view.forecast(values, range(values.size))

    def second_try(self, detection: BinaryDetection, choices: Choices) -> SecondTry | None:
        return checks.second_try(detection, choices)

    def objections(
        self, detection: BinaryDetection, best: np.ndarray, chains: Chains
    ) -> Iterator[Objection]:
        return checks.binary_objections(detection, best)

    def mode_labels(self, detection: BinaryDetection, samples: np.ndarray) -> np.ndarray | None:
        """Modes lie apart on the sky or in the inclination. A posterior of one peak has none."""
        places = np.column_stack([toward(samples[:, SKY]), np.cos(samples[:, INCLINATION])])
        labels = mode_labels(places, _MODE_RESOLUTION)
        return labels if np.ptp(labels) else None

    def true_values(self, truth: Any) -> Mapping[str, float] | None:
        """The truth's values by name, if it is a binary whose sky is in the fit's frame."""
        if isinstance(truth, Monochromatic):
            truth = as_binary(truth)
        if not (self.takes(truth) and truth.sky and truth.sky.frame == self.description.sky.frame):
            return None
        return _by_name(truth)

    def derived(self, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Samples of the chirp mass (solar masses) and the distance (kpc), if the drift is sure."""
        # A fixed parameter has no samples, and keeps the description's value.
        known = _by_name(self.description) | dict(samples)
        ln_amplitude, f, drift, *_ = np.broadcast_arrays(*known.values())
        is_rising = drift > 0
        if is_rising.mean() < _SURELY_RISING:
            return {}
        amplitude = np.exp(ln_amplitude[is_rising])
        chirp_mass, distance = chirp_mass_and_distance(amplitude, f[is_rising], drift[is_rising])
        return {"chirp_mass": chirp_mass, "distance": distance}


def _by_name(binary: GalacticBinary) -> dict[str, Any]:
    return dict(zip(BINARY_PARAMETERS, values_of(binary), strict=True))
