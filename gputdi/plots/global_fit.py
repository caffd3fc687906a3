"""A global fit: the record in time and frequency, before and after, with what was found."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gputdi.errors import InputError
from gputdi.inference.noise.covariance import WhiteningTable
from gputdi.inference.residual import Residual
from gputdi.inference.results.global_fit import GlobalFit
from gputdi.plots.style import ACCENT, FREQUENCY_LABEL, THEORY, own_or_new
from gputdi.records.result import TDI
from gputdi.spectra.tapers import SHORTEST_RAMP
from gputdi.utils.arrays import on_arrays_device, to_host
from gputdi.utils.fourier import irfft, rfft

_DAY = 86400.0
# The map has at most so many columns, and so many rows of equal width in log f.
_COLUMNS = 400
_ROWS = 160
# In seconds: a column is the transform of at least so long.
_SHORTEST_WINDOW = 30_000.0
# In Hz: the map's band, as far as the data reach.
_BAND = 1e-4, 3e-2
# The limits of the colours, as the power over the steady noise's.
_POWERS = 0.3, 100.0
# A column is left blank if gaps take more than this share of its power.
_MOSTLY_GAP = 0.7


def global_fit_plot(sky: GlobalFit, tdi: TDI, *, ax: Sequence[Axes] | None = None) -> Figure:
    """Draw a record's power in time and frequency, before and after a global fit is subtracted.

    The power is over the residual's mean at that frequency, so the foreground's seasons show.

    Parameters
    ----------
    sky : GlobalFit
        A result of `gputdi.inference.global_fit`.
    tdi : TDI
        The data.
    ax : list of Axes, optional
        Two panels to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Raises
    ------
    InputError
        If the fit is of another type.

    Examples
    --------
    >>> tdi = gputdi.process(gputdi.simulate(4 * 86400, 0.05), ["A2", "E2"])
    >>> sky = gputdi.inference.global_fit(tdi, band=(2e-3, 3e-3))
    >>> figure = gputdi.plots.global_fit_plot(sky, tdi)
    """
    if not isinstance(sky, GlobalFit):
        raise InputError("draw a result of gputdi.inference.global_fit or read_global_fit")
    figure, panels = own_or_new(ax, 2, 1, (9.0, 6.6), sharex=True, sharey=True)
    data = Residual.of(tdi, list(sky.channels), keeps_transients=True)
    rest = Residual.of(sky.residual(tdi), list(sky.channels), keeps_transients=True)
    table = sky._changing_noise.table
    for panel, shown in zip(panels, (data, rest.with_gaps_at(sky.set_aside)), strict=True):
        times, f, powers = _power_map(shown.tdi, shown.keys, table)
        mesh = panel.pcolormesh(
            times / _DAY, f, powers.T, norm=LogNorm(*_POWERS), cmap="cividis", rasterized=True
        )
        panel.set(yscale="log", ylabel=FREQUENCY_LABEL, ylim=f[[0, -1]], xlim=times[[0, -1]] / _DAY)
        panel.grid(False)
    before, after = panels
    before.set_title("The data", loc="left")
    after.set_title("The residual, without the glitches", loc="left")
    after.set_xlabel("Days from the record's start")
    _mark_the_findings(before, sky, tdi.t0)
    label = "Power over the residual's mean"
    figure.colorbar(mesh, ax=panels, label=label, extend="both", aspect=40)
    return figure


def _mark_the_findings(panel: Axes, sky: GlobalFit, start: float) -> None:
    """Put the mergers and the glitches along the top edge, and the binaries along the right."""
    glitch_times = sky.glitches.mean(axis=1)
    merger_times = np.array([fit.fitted.merger_time for fit in sky.mergers])
    f = sky.binaries.rows[:, 0]
    along_the_top = panel.get_xaxis_transform()
    for name, x, y, transform, marker, colour in (
        ("Mergers", (merger_times - start) / _DAY, 1.0, along_the_top, "v", ACCENT),
        ("Glitches", (glitch_times - start) / _DAY, 1.0, along_the_top, "x", THEORY[False]),
        ("Binaries", 1.012, f, panel.get_yaxis_transform(), "_", THEORY[True]),
    ):
        x, y = np.broadcast_arrays(x, y)
        style: dict[str, Any] = {
            "color": colour,
            "label": f"{name}: {x.size}",
            "transform": transform,
        }
        # An empty set of marks outside the panel would take the layout to the figure's corner.
        panel.plot(x, y, marker, clip_on=False, in_layout=False, **style)
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")


@on_arrays_device
def _power_map(
    tdi: TDI, keys: Sequence[str], table: WhiteningTable
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the columns in seconds from the start and of the rows in Hz, and the powers."""
    residual = Residual.of(tdi, keys, keeps_transients=True)
    taper, series = map(to_host, residual.tapered(SHORTEST_RAMP))
    _, fs, size = residual.sampling
    # Whitened as a whole, so that the loud frequencies do not leak in a short transform.
    f = np.fft.rfftfreq(size, 1 / fs)
    whiteners = table(f) * ((f >= table.f[0]) & (f <= table.f[-1]))
    white = irfft(np.einsum("ecf,cf->ef", whiteners, rfft(series)), size)

    length = min(max(round(_SHORTEST_WINDOW * fs), 2 * size // _COLUMNS), size)
    window = np.hanning(length)
    firsts = np.arange(0, size - length + 1, length // 2)
    f = np.fft.rfftfreq(length, 1 / fs)
    rows = np.geomspace(_BAND[0], min(_BAND[1], table.f[-1]), _ROWS + 1)
    edges = np.unique(np.searchsorted(f, rows))
    powers = np.full((firsts.size, edges.size - 1), np.nan)
    for column, first in enumerate(firsts):
        part = slice(first, first + length)
        weight = np.sum((window * taper[part]) ** 2)
        if weight > (1 - _MOSTLY_GAP) * (window @ window):
            spectrum = (np.abs(rfft(white[:, part] * window)) ** 2).mean(axis=0) * 2 / fs / weight
            powers[column] = [spectrum[low:high].mean() for low, high in pairwise(edges)]
    times = (np.append(firsts, firsts[-1] + length // 2) + length / 4) / fs
    return times, (edges - 0.5) * fs / length, powers
