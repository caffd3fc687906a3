"""The likelihood of any source in any channels, for a user's own sampler."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import InputError
from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise, NoiseChoice
from gputdi.inference.priors import Choices, Priors, names_in
from gputdi.inference.residual import Residual
from gputdi.inference.sources.base import Detection, SourceLikelihood
from gputdi.inference.sources.galactic.likelihood import BinaryMap
from gputdi.inference.sources.registry import source_for
from gputdi.model.instrument import Instrument
from gputdi.records.result import TDI
from gputdi.utils.arrays import Array, namespace, on_arrays_device, to_host
from gputdi.utils.checks import real_array
from gputdi.utils.cores import one_blas_thread
from gputdi.utils.cuda_streams import resident
from gputdi.utils.progress import no_progress


class Likelihood:
    """The log-likelihood of a source, less that of noise alone, as a batched callable.

    The value is -inf outside `bounds`, except in periodic angles. A likelihood can be pickled.
    Making one runs no search, and calling it does not change what a later call returns.

    Parameters
    ----------
    tdi : TDI
        A result in frequency or fractional units.
    combination : str or Combination, or a list of them
        Which series to use. Several are fitted under their full covariance, and may be redundant.
    source : GalacticBinary, BlackHoleBinary, Monochromatic or your own model
        A galactic binary needs only a rough frequency, and a black-hole binary nothing. A steady
        source needs its angles, and its priors lie about the guess: ln H +- 5, and f +- 5 /
        duration. Your own model has `bounds` by name, and a method `modes` from values (batch, n)
        to the first five arguments of `gputdi.modes_to_tdi`. For other parameters of a galactic
        binary, it has a `source` as its guess and a method `binary`, which gives the usual eight.
    instrument : Instrument, optional
        The orbits and noise levels. The default is `Instrument.of` the result, with levels from
        `fit_noise` for another program's file that states none.
    residual_clock : float
        The share of the clock noise's power that subtraction is taken to leave, from 0 to 1.
    psd : callable, list or mapping of callables, or "measured", optional
        Replaces the instrument's noise. A function maps n frequencies in Hz to spectra of
        fractional frequency in 1/Hz: one for all channels, one for each as (channels, n), or the
        matrices (n, channels, channels). Without matrices the channels keep the model's coherence.
        "measured" scales the model to the data, which is also done where the two clearly differ.
    fixed : list of str
        Parameters to hold at the source's values. "sky" stands for both its angles. A model with a
        method `binary` takes none, since that method sets all eight.
    priors : mapping, optional
        The lower and upper limit of any parameter, by name. The manual lists the defaults.
    frame : {"ecliptic", "icrs"}, optional
        The frame of the sky position and the polarisation. The default is the frame of the source's
        sky, or else the ecliptic.
    backend : {"cuda", "cpu", "numpy"}, optional
        Where the band is formed and the search runs. By default on the data's device.

    Attributes
    ----------
    parameters : tuple of str
        The names of the free parameters, as `Estimate` lists them.
    bounds : ndarray
        The priors' limits, with shape (parameters, 2).
    source : source
        The source, with its sky position and the barycentric `epoch` of its phase filled in.

    Raises
    ------
    InputError
        If the record is too short for the frequency, or the combination does not respond to the
        source.

    Examples
    --------
    >>> guess = gputdi.model.Monochromatic(amplitude=1e-19, frequency=0.012)
    >>> likelihood = gputdi.inference.Likelihood(gputdi.read_tdi("l1.h5"), "X2", guess)
    >>> print(f"{np.exp(likelihood.best_fit()[0]):.1e}")
    2.0e-19
    """

    @on_arrays_device
    def __init__(
        self,
        tdi: TDI,
        combination: CombinationLike | Sequence[CombinationLike],
        source: Any,
        instrument: Instrument | None = None,
        *,
        residual_clock: float = 0.0,
        psd: NoiseChoice = None,
        fixed: Iterable[str] = (),
        priors: Mapping[str, tuple[float, float]] | None = None,
        frame: str | None = None,
        backend: str | None = None,
    ) -> None:
        # A map is a user's model whose method `binary` turns its own parameters into a galactic
        # binary's eight. The likelihood is then that of the binary.
        self._map: BinaryMap | None = source if hasattr(source, "binary") else None
        fixed = names_in(fixed)
        if self._map and fixed:
            raise InputError(
                "fixed does not apply to a model with a method `binary`, which sets all eight "
                "parameters. Hold a parameter constant in that method"
            )
        self._source = source_for(self._map.source if self._map else source)
        residual = Residual.of(tdi, combination, backend, self._source.may_be_transient)
        noise = AssumedNoise(residual, instrument, psd, residual_clock)
        choices = Choices(fixed, priors, frame)
        self._before_search: SourceLikelihood = self._source.likelihood(residual, noise, choices)

        # These are of the parameters that the user sees: the map's, if there is one.
        self._priors = self._before_search.priors
        self._columns = self._priors.free
        if self._map:
            bounds = np.array(list(self._map.bounds.values()), float)
            self._priors = Priors(bounds, tuple(self._map.bounds), has_angles=False)
            self._columns = list(range(len(bounds)))
        self.source = self._before_search.guess
        self.bounds = self._priors.bounds[self._columns]
        self.parameters = tuple(self._priors.parameters[column] for column in self._columns)

        # If the user's data are on a GPU, one call uploads the tables of the source's narrow band
        # now, so that no later call copies or waits. A merger or a user's wave has no such band.
        if residual.users_xp is not np and not self._source.may_be_transient:
            self(residual.users_xp.zeros(len(self.parameters)))

    @on_arrays_device
    def __call__(self, parameters: Any) -> Array:
        """Evaluate the log-likelihood.

        Parameters
        ----------
        parameters : array
            NumPy or CuPy, with the free parameters in the last axis.

        Returns
        -------
        array
            Of the shape of the other axes, on the same device.
        """
        values = self._completed(parameters)
        xp = namespace(values)
        batch_shape = values.shape[:-1]
        values = values.reshape(-1, values.shape[-1])
        if not len(values):
            return xp.zeros(batch_shape)

        likelihood = self._evaluated
        is_inside = self._priors.inside(values, self._columns)
        if self._map:
            values = self._map.binary(values)
            is_inside = is_inside & likelihood.priors.inside(values)
        # A GPU cannot skip rows without waiting, so rows outside the priors get harmless values.
        harmless = resident(likelihood.harmless_values(), xp)
        heights = likelihood(xp.where(is_inside[:, None], values, harmless))
        # The empty index turns the result for a single point into a scalar.
        return xp.where(is_inside, heights, -np.inf).reshape(batch_shape)[()]

    def log_prior(self, parameters: Any) -> np.ndarray:
        """Evaluate the log of the priors' density, up to a constant.

        It is isotropic in the sky and the inclination, uniform in the logarithms of a black-hole
        binary's masses and distance, and uniform in the rest.

        Parameters
        ----------
        parameters : array
            With the free parameters in the last axis.

        Returns
        -------
        ndarray
            Of the shape of the other axes.
        """
        return self._priors.log_density(to_host(self._completed(parameters)), self._columns)

    def best_fit(self) -> np.ndarray:
        """Search for the highest peak within the priors, on the first call.

        Returns
        -------
        ndarray
            The free parameters. For a model with a method `binary`, the binary's eight.
        """
        priors = self._before_search.priors
        best = self._detection.best.copy()
        # The search may leave a periodic angle whole turns outside its bounds.
        for column in np.flatnonzero(priors.periods):
            low = priors.bounds[column, 0]
            best[column] = low + (best[column] - low) % priors.periods[column]
        return best if self._map else best[self._columns]

    def fisher(self, parameters: Any) -> Forecast:
        """Compute the SNR and the Fisher errors of a source, in these data's stretches.

        Parameters
        ----------
        parameters : array
            One value of each free parameter.

        Returns
        -------
        Forecast
            The Fisher matrix at these values.
        """
        values = to_host(self._completed(parameters))
        if self._map:
            values = self._map.binary(values[None])[0]
        return self._evaluated.fisher(values)

    @cached_property
    def _detection(self) -> Detection[Any]:
        """The search's result, which is computed when it is first needed."""
        with one_blas_thread():
            detection: Detection[Any] = self._source.search(self._before_search, no_progress)
        return detection

    @cached_property
    def _evaluated(self) -> SourceLikelihood:
        """The likelihood that calls use, which does not depend on what was called before.

        For a black-hole binary whose guess lacks any of its values, the first call runs the search.
        """
        return self._before_search.without_a_search() or self._detection.likelihood

    def _completed(self, parameters: Any) -> Array:
        """The user's free parameters, once they are checked, with the fixed ones among them."""
        given = real_array("the parameters", parameters)
        if given.shape[-1:] != (len(self.parameters),):
            raise InputError(
                f"give {', '.join(self.parameters)} in the last axis, not shape {given.shape}"
            )
        are_all_free = len(self._columns) == len(self._priors.bounds)
        return given if are_all_free else self._priors.completed(given, self._columns)
