"""From a processed series to the posterior of a steady source, in one call."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import DataWarning, InputError
from gputdi.ground.arrays import Array, namespace, to_host
from gputdi.ground.checks import whole_number
from gputdi.inference.fisher import Forecast
from gputdi.inference.likelihood import Likelihood
from gputdi.inference.sampler import Sampler, mixing, unwrapped
from gputdi.inference.template import PARAMETERS
from gputdi.model.instrument import Instrument
from gputdi.model.sources import Monochromatic
from gputdi.records.result import TDI

_WORST_R_HAT = 1.05


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A posterior. Each dict has the keys "ln_amplitude", "frequency" (Hz) and "phase" (radians).

    samples: shape (steps, chains, 3), on the data's device, with phases in [0, 2 pi). The
        summaries take phases within pi of their circular mean, so an interval may pass 0 or 2 pi.
    fisher: the SNR and Fisher errors at the best fit. Noise alone gives an SNR of about 2.5.
    """

    samples: Array
    fisher: Forecast
    acceptance: float
    best_fit: dict[str, float]
    mean: dict[str, float]
    sigma: dict[str, float]
    r_hat: dict[str, float]
    effective_samples: dict[str, float]

    @property
    def snr(self) -> float:
        return self.fisher.snr

    def interval(self, probability: float = 0.9) -> dict[str, tuple[float, float]]:
        """The central credible interval of each parameter."""
        if not 0 < probability < 1:
            raise InputError(f"the probability lies between 0 and 1, not at {probability}")
        flat = unwrapped(to_host(self.samples)).reshape(-1, 3)
        edges = np.quantile(flat, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
        return _named([tuple(pair) for pair in edges.T.tolist()])

    def __repr__(self) -> str:
        values = (
            f"{name} = {self.mean[name]:.8g} +- {self.sigma[name]:.2g}" for name in PARAMETERS
        )
        return f"<Estimate at SNR {self.snr:.3g}: {', '.join(values)}>"


def estimate(
    tdi: TDI,
    combination: CombinationLike,
    source: Monochromatic,
    instrument: Instrument | None = None,
    *,
    residual_clock: float = 0.0,
    psd: Callable[[np.ndarray], Any] | str | None = None,
    chains: int = 64,
    steps: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Sample (ln H, f, phase) by Metropolis-Hastings, on the data's device.

    Each of the `chains` settles for `steps` steps, and then keeps as many. The other arguments are
    those of `Likelihood`.
    """
    shape = whole_number("steps", steps, 20), whole_number("chains", chains, 2)
    likelihood = Likelihood(
        tdi, combination, source, instrument, residual_clock=residual_clock, psd=psd
    )
    peak, xp = likelihood.best_fit(), namespace(tdi[combination])
    fisher, seed = likelihood.fisher(peak), whole_number("the seed", seed, 0)
    sampler = Sampler(likelihood, likelihood.bounds, peak, fisher.covariance, seed, xp)
    samples, acceptance = sampler.run(*shape)
    host = unwrapped(to_host(samples))
    r_hat, effective = zip(*(mixing(host[..., k]) for k in range(3)), strict=True)
    if not max(r_hat) <= _WORST_R_HAT:
        message = f"the chains have not mixed: R-hat is {max(r_hat):.3g}. Take more steps"
        warnings.warn(message, DataWarning, stacklevel=2)
    summaries = peak, host.mean(axis=(0, 1)), host.std(axis=(0, 1)), r_hat, effective
    return Estimate(samples, fisher, acceptance, *(_named(map(float, row)) for row in summaries))


def _named(values: Any) -> dict[str, Any]:
    return dict(zip(PARAMETERS, values, strict=True))
