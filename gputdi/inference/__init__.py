"""What can be read off a processed time series: its noise, and its sources."""

from gputdi.errors import FitError
from gputdi.inference.early_warning import early_warning
from gputdi.inference.estimate import estimate
from gputdi.inference.find_binaries import find_binaries
from gputdi.inference.fisher import Forecast
from gputdi.inference.forecast import forecast
from gputdi.inference.global_fit import global_fit
from gputdi.inference.likelihood import Likelihood
from gputdi.inference.noise.budget import NoiseBudget, noise_budget
from gputdi.inference.noise.fit import NoiseFit, fit_noise
from gputdi.inference.noise.prediction import predict_noise
from gputdi.inference.results.catalogue import Catalogue, read_catalogue
from gputdi.inference.results.estimate import Estimate, read_estimate
from gputdi.inference.results.global_fit import GlobalFit, read_global_fit
from gputdi.inference.sample_binaries import sample_binaries
from gputdi.inference.snr import snr
from gputdi.inference.spectrum import spectrum

__all__ = [
    "Catalogue",
    "Estimate",
    "FitError",
    "Forecast",
    "GlobalFit",
    "Likelihood",
    "NoiseBudget",
    "NoiseFit",
    "early_warning",
    "estimate",
    "find_binaries",
    "fit_noise",
    "forecast",
    "global_fit",
    "noise_budget",
    "predict_noise",
    "read_catalogue",
    "read_estimate",
    "read_global_fit",
    "sample_binaries",
    "snr",
    "spectrum",
]
