"""Figures for a paper. Each function returns a Matplotlib figure, and changes no global state."""

from gputdi.plots.binary import sky_plot
from gputdi.plots.budget import budget_plot
from gputdi.plots.catalogue import catalogue_plot
from gputdi.plots.diagram import space_time_diagram
from gputdi.plots.fit import fit_plot
from gputdi.plots.global_fit import global_fit_plot
from gputdi.plots.noise import sensitivity_plot, spectra_plot
from gputdi.plots.parameters import corner_plot, uncertainties_plot
from gputdi.plots.record import record_plot

__all__ = [
    "budget_plot",
    "catalogue_plot",
    "corner_plot",
    "fit_plot",
    "global_fit_plot",
    "record_plot",
    "sensitivity_plot",
    "sky_plot",
    "space_time_diagram",
    "spectra_plot",
    "uncertainties_plot",
]
