"""What `estimate` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.fisher import Forecast
from gputdi.inference.priors import PERIODS, folded_angles
from gputdi.inference.residual import Residual
from gputdi.inference.sources.registry import source_for
from gputdi.model.orbits import Orbits
from gputdi.model.sources import GalacticBinary
from gputdi.records.quality import Event
from gputdi.records.result import TDI
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import Array, on_arrays_device, to_host
from gputdi.utils.optional import optional_module


class GoodnessOfFit(NamedTuple):
    """The power that the best fit leaves where the source lies."""

    reduced_chi_square: float  # over the noise's, so about 1 for a good fit
    p_value: float  # the chance that noise alone leaves more


class Mode(NamedTuple):
    """One of a posterior's separate peaks."""

    weight: float  # its share of the samples
    mean: dict[str, float]
    sigma: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A posterior. Each dict has the fitted parameters as its keys, in the order of the samples.

    For a steady source they are "ln_amplitude", "frequency" (Hz) and "phase". A binary adds "drift"
    (Hz/s), "longitude", "latitude", "polarization" and "inclination". A black-hole binary has
    the eleven of `BlackHoleBinary`, with "longitude" and "latitude" for its sky. Angles are in
    radians.

    Attributes
    ----------
    samples : array
        Shape (steps, chains, parameters), on the data's device. Each periodic angle lies within
        half a period of its circular mean, so a phase may pass 0 or 2 pi. A galactic binary's two
        equal modes, which differ by pi / 2 in the polarisation and pi in the phase, are made one.
        Only a steady source has samples if it was not detected.
    fisher : Forecast
        The SNR and the Fisher errors at the best fit, with the amplitude free of its prior. Noise
        alone gives an SNR of about 2.5.
    acceptance : float
        The share of proposals that were accepted.
    best_fit, mean, sigma : dict
        The peak, and the mean and the standard deviation of the samples.
    r_hat, effective_samples : dict
        Diagnostics of the chains' mixing.
    detected : bool
        Whether `false_alarm` is below 0.001. If not, the posterior mostly repeats the priors, and
        `upper_limit` is the result.
    false_alarm : float
        The chance that noise alone gives such a peak.
    upper_limit : float or None
        On the amplitude, at 95%, for a prior that is flat in the amplitude. For a binary
        it is the amplitude at which 95% of the prior's sources would exceed the highest peak.
    priors : dict
        The limits of the priors.
    source : source
        The angles and the guess that were assumed.
    epoch : float
        The barycentric time in seconds at which the phase is taken.
    noise_ratio : float or None
        The data's amplitude spectrum beside the line over the model's, if it could be measured.
    measured_noise : bool
        Whether the noise model was scaled to the data.
    log_likelihood : array
        Of each sample, less that of noise alone, with shape (steps, chains).
    goodness_of_fit : tuple
        `reduced_chi_square`, the power that the best fit leaves where the source lies over the
        noise's; and `p_value`, the chance that noise alone leaves more.
    fitted : source or None
        The source with the best fit's values, if it was detected.
    neighbours : tuple of GalacticBinary
        The other binaries that were fitted with the source. The posterior allows for their errors.
    modes : tuple
        Each mode of the sky by falling `weight`, with its own `mean` and `sigma`. A black-hole
        binary has at least one, and a galactic binary none or several.
    orbits : Orbits
        The orbits of the fit.
    set_aside : tuple of Event
        The transients that are not this source, and whose times the fit took as gaps.
    warnings : tuple of str
        Every warning of the fit.
    sky_map : ndarray or None
        Of an early warning: the probability of each HEALPix pixel, in nested order and in ICRS.

    Examples
    --------
    >>> guess = gputdi.model.Monochromatic(amplitude=1e-19, frequency=0.012)
    >>> fit = gputdi.inference.estimate(gputdi.read_tdi("l1.h5"), "X2", guess)
    >>> low, high = fit.interval(0.9)["frequency"]
    >>> bool(low < fit.mean["frequency"] < high)
    True
    """

    samples: Array
    fisher: Forecast
    acceptance: float
    best_fit: dict[str, float]
    mean: dict[str, float]
    sigma: dict[str, float]
    r_hat: dict[str, float]
    effective_samples: dict[str, float]
    detected: bool = True
    false_alarm: float | None = None
    upper_limit: float | None = None
    priors: dict[str, tuple[float, float]] | None = None
    source: Any = None
    epoch: float | None = None
    noise_ratio: float | None = None
    measured_noise: bool = False
    log_likelihood: Array = None
    goodness_of_fit: GoodnessOfFit | None = None
    fitted: Any = None
    neighbours: tuple[GalacticBinary, ...] = ()
    modes: tuple[Mode, ...] = ()
    orbits: Orbits | None = None
    set_aside: tuple[Event, ...] = ()
    warnings: tuple[str, ...] = ()
    sky_map: np.ndarray | None = None

    @property
    def snr(self) -> float:
        """The optimal signal-to-noise ratio of the best fit."""
        return self.fisher.snr

    def interval(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """Compute the central credible interval of each parameter.

        Parameters
        ----------
        probability : float
            The share of the posterior within the interval.

        Returns
        -------
        dict
            The lower and the upper limit, by parameter.
        """
        if not 0 < probability < 1:
            raise InputError(f"the probability lies between 0 and 1, not at {probability}")
        shares = [(1 - probability) / 2, (1 + probability) / 2]
        lows, highs = np.quantile(self._flat_samples(), shares, axis=0).tolist()
        return {name: (low, high) for name, low, high in zip(self.mean, lows, highs, strict=True)}

    def sky_area(self, probability: float = 0.9) -> float:
        """Compute the least area of the `sky_map` that holds some probability.

        Parameters
        ----------
        probability : float
            The share of the posterior within the area.

        Returns
        -------
        float
            In square degrees.
        """
        if self.sky_map is None or not 0 < probability < 1:
            raise InputError("this takes an early warning, and a probability between 0 and 1")
        pixels = np.searchsorted(np.cumsum(np.sort(self.sky_map)[::-1]), probability) + 1
        return float(pixels / self.sky_map.size * 360**2 / np.pi)

    def derived(self) -> dict[str, np.ndarray]:
        """Compute a galactic binary's chirp mass and distance, if its drift is measured.

        They assume that radiation alone drives the drift.

        Returns
        -------
        dict
            "chirp_mass" in solar masses and "distance" in kpc, for each sample whose drift is above
            zero. It is empty unless nearly all are.
        """
        if self.source is None or not self.samples.size:
            return {}
        samples = dict(zip(self.mean, self._flat_samples().T, strict=True))
        return source_for(self.source).derived(samples)

    @on_arrays_device
    def residual(self, tdi: TDI) -> TDI:
        """Subtract the best fit, and its neighbours, from every series of a result.

        Parameters
        ----------
        tdi : TDI
            The data, in barycentric time. They may hold other combinations than the fit used.

        Returns
        -------
        TDI
            In the same units and on the same device, with the same gaps. Its `events` list the
            transients that were set aside, and no longer the source.
        """
        # A stored fit may lack the orbits, or the source that it detected if that was a user's
        # model.
        if self.orbits is None or (self.detected and self.fitted is None):
            raise InputError("this fit was stored without its source's model; fit it again")
        sources = [self.fitted, *self.neighbours] if self.detected else self.neighbours
        signals = [source_for(each).signal(self.orbits) for each in sources]
        return Residual.of_all(tdi).minus(signals).also_listing(self.set_aside).tdi

    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save the fit as HDF5, which `read_estimate` reads back. Your own model is not saved.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether an existing output may be replaced.
        """
        from gputdi.io.estimate import write_estimate

        write_estimate(self, path, overwrite)

    def to_arviz(self) -> Any:
        """Hand the samples to ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData
            The posterior, with each sample's log-likelihood among its sample statistics.
        """
        self._check_has_samples()
        arviz = optional_module("arviz", "to_arviz")
        # The transposes give each quantity the shape (chains, steps), which ArviZ expects.
        groups = {"posterior": dict(zip(self.mean, to_host(self.samples).T, strict=True))}
        if self.log_likelihood is not None:
            groups["sample_stats"] = {"total_log_likelihood": to_host(self.log_likelihood).T}
        is_before_version_1 = int(arviz.__version__.partition(".")[0]) < 1
        return arviz.from_dict(**groups) if is_before_version_1 else arviz.from_dict(groups)

    def _check_has_samples(self) -> None:
        if not self.samples.size:
            raise InputError("no source was detected, so there is no posterior; see upper_limit")

    def _flat_samples(self) -> np.ndarray:
        """The samples as (n, parameters) on the host."""
        self._check_has_samples()
        return to_host(self.samples).reshape(-1, len(self.mean))

    def __repr__(self) -> str:
        if not self.detected:
            limit = f", amplitude below {self.upper_limit:.2g} at 95%" if self.upper_limit else ""
            return f"<Estimate: not detected{limit}>"
        values = (f"{name} = {self.mean[name]:.8g} +- {self.sigma[name]:.2g}" for name in self.mean)
        return f"<Estimate at SNR {self.snr:.3g}: {', '.join(values)}>"


def read_estimate(path: FilePath) -> Estimate:
    """Read a fit that `Estimate.write` or `gputdi estimate -o FILE.h5` saved.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Estimate
        With its samples on the host.

    Raises
    ------
    InputError
        If the file holds no fit, or is damaged.

    Examples
    --------
    >>> guess = gputdi.model.Monochromatic(amplitude=1e-19, frequency=0.012)
    >>> gputdi.inference.estimate(gputdi.read_tdi("l1.h5"), "X2", guess).write("fit.h5")
    >>> gputdi.inference.read_estimate("fit.h5").samples.shape
    (1000, 64, 3)
    """
    from gputdi.io.estimate import stored_estimate

    return stored_estimate(path)


def true_values(fit: Estimate, truth: Any) -> np.ndarray | None:
    """A true source's values for a fit's parameters, folded as its samples are.

    The truth is a source, or a mapping by name. One of another kind or frame gives None.
    """
    # A stored fit of a user's own model has no source.
    source = None if fit.source is None else source_for(fit.source)
    if source and not isinstance(truth, dict):
        truth = source.true_values(truth)
    if not (isinstance(truth, dict) and truth.keys() >= fit.mean.keys()):
        return None
    names = list(fit.mean)
    values = np.array([truth[name] for name in names], float)
    periods = {name: period for name, period in PERIODS.items() if name in names}
    # Twin modes differ by pi / 2 in the polarisation and pi in the phase, and are the same wave.
    has_twin_modes = source is not None and source.has_twin_modes
    centres = fit.mean if fit.samples.size else fit.best_fit
    return folded_angles(values, names, periods, has_twin_modes, centres)
