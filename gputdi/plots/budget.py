"""A channel's noise by cause, over its measured spectrum."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from gputdi.algebra.catalogue import CombinationLike
from gputdi.inference.noise.budget import NoiseBudget, noise_budget
from gputdi.model.instrument import Instrument
from gputdi.plots.style import FREQUENCY_LABEL, POINTS, literal, own_or_new
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings
from gputdi.spectra.density import log_binned

# A cause is drawn if its amplitude reaches this share of the total's somewhere.
_SHOWN_SHARE = 0.01


def budget_plot(
    tdi: TDI | NoiseBudget,
    combination: CombinationLike = "X2",
    instrument: Instrument | None = None,
    *,
    ttl: Couplings | None = None,
    segment: float | None = None,
    ax: Any = None,
) -> Figure:
    """Draw a channel's measured spectrum, its causes and their total.

    Causes that stay under 1% of the total's amplitude are left out.

    Parameters
    ----------
    tdi : TDI or NoiseBudget
        A result in frequency or fractional units; or a budget from `inference.noise_budget` or
        `inference.predict_noise`.
    combination : str or Combination
        Which series to use.
    instrument : Instrument, optional
        The orbits and noise levels. The default is the result's own.
    ttl : TTLFit, mapping or array, optional
        The record's tilt-to-length coefficients and ranging biases, such as from `gputdi.fit_ttl`.
    segment : float, optional
        The length of a Welch segment in seconds. By default a quarter of the longest stretch
        without a gap.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Raises
    ------
    InputError
        If the result lacks the combination, is a phase, or is too short for a segment.

    Examples
    --------
    >>> gputdi.plots.budget_plot(gputdi.read_tdi("l1.h5"), "X2").savefig("budget.png")
    """
    if isinstance(tdi, NoiseBudget):
        budget = tdi
    else:
        budget = noise_budget(tdi, combination, instrument, ttl=ttl, segment=segment)
    figure, (panel,) = own_or_new(ax, 1, 1, (8.6, 4.6))

    rising = np.argsort(budget.f)

    def amplitude(psd: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(log_binned(budget.f[rising], psd[rising], POINTS)))

    f = log_binned(budget.f[rising], budget.f[rising], POINTS)
    total = amplitude(budget.total)
    highest = total.max()
    if budget.measured is not None:
        measured = amplitude(budget.measured)
        highest = max(highest, measured.max())
        panel.loglog(f, measured, color="0.72", linewidth=2.6, label="Measured")
    panel.loglog(f, total, color="black", linewidth=0.8, label="Total", zorder=3)
    shown = {
        k: asd
        for k, psd in budget.causes.items()
        if ((asd := amplitude(psd)) > _SHOWN_SHARE * total).any()
    }
    for number, (name, asd) in enumerate(shown.items()):
        label = name.capitalize() + " (scaled to fit)" * (name == budget.scaled)
        style = {
            "color": colormaps["tab10"](number % 10),
            "linestyle": "-" if number < 10 else "--",
        }
        panel.loglog(f, asd, linewidth=0.9, label=label, **style)
    panel.set(
        xlim=(f[0], f[-1]),
        xlabel=FREQUENCY_LABEL,
        ylabel="ASD of fractional frequency [Hz$^{-1/2}$]",
    )
    panel.set_ylim(0.03 * total.min(), 3 * highest)
    panel.set_title(f"Noise budget of {literal(budget.combination)}", fontsize="medium")
    outside: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if ax is None else {}
    panel.legend(fontsize="small", frameon=False, **outside)
    return figure
