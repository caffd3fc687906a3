"""Measured spectra beside their theory, as noise and as sensitivity."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gputdi.algebra.catalogue import CombinationLike
from gputdi.errors import InputError
from gputdi.ground.arrays import to_host
from gputdi.inference.spectrum import spectrum
from gputdi.model.instrument import Instrument
from gputdi.model.response import response
from gputdi.model.sensitivity import sensitivity
from gputdi.model.sky import Sky
from gputdi.model.spectra import noise_spectra
from gputdi.plots.style import ACCENT, FREQUENCY_LABEL, MEASURED, STAGE, THEORY, literal, panels
from gputdi.records.result import TDI, key_of

_POINTS = 700
_UNITS = {
    "phase": "phase",
    "frequency": "fractional frequency",
    "fractional": "fractional frequency",
}


class _Trace(NamedTuple):
    """One result's spectrum of one combination, with the theory at the same frequencies."""

    f: np.ndarray
    measured: np.ndarray
    theory: np.ndarray | None
    subtracted: bool


def spectra_plot(
    results: TDI | Iterable[TDI],
    combinations: Iterable[CombinationLike] | None = None,
    *,
    instrument: Instrument | None = None,
    theory: bool = True,
    segment: float | None = None,
    signal_frequency: float | None = None,
) -> Figure:
    """Amplitude spectra, a panel for each combination, by default all those of the first result.

    results: one, or several to lay over each other, such as before and after clock subtraction.
    instrument: for the theory, by default `Instrument.of` each result.
    segment: the length of a Welch segment in seconds.
    signal_frequency: where to ring a source, in Hz.
    """
    results = _listed(results)
    if isinstance(combinations, str):
        combinations = [combinations]
    keys = list(results[0] if combinations is None else combinations)
    columns = 1 if len(keys) <= 3 else math.ceil(math.sqrt(len(keys) / 1.5))
    rows = math.ceil(len(keys) / columns)
    size = (6.8, 1.6 + 2.6 * rows) if columns == 1 else (1 + 3.4 * columns, 1 + 2.2 * rows)
    figure, axes = panels(rows, columns, size, sharex=True)
    for panel, key in zip(axes, keys, strict=False):
        traces = list(_traces(results, key, instrument, theory, segment))
        _draw(panel, traces, signal_frequency)
        panel.set_title(literal(key), fontsize="medium" if columns == 1 else "small")
        if columns > 1:
            panel.minorticks_off()  # in a grid they take most of the time
    for panel in axes[len(keys) :]:
        panel.set_visible(False)
    for panel in axes[max(len(keys) - columns, 0) : len(keys)]:
        panel.set_xlabel(FREQUENCY_LABEL)
        panel.tick_params(labelbottom=True)
    figure.supylabel(f"ASD of {_UNITS[results[0].units]} [Hz$^{{-1/2}}$]", fontsize="medium")
    _legend(figure, axes[0])
    return figure


def sensitivity_plot(
    results: TDI | Iterable[TDI],
    combination: CombinationLike,
    *,
    instrument: Instrument | None = None,
    sky: Sky | None = None,
    segment: float | None = None,
    signal_frequency: float | None = None,
) -> Figure:
    """The spectra over the response to a source at `sky`, by default at the constellation's pole.

    The theory's average over the sky is drawn too. The arguments are those of `spectra_plot`.
    """
    results = _listed(results)
    first = results[0]
    if first.units == "phase":
        raise InputError("a sensitivity needs results in frequency or fractional units")
    value = first.combinations[key_of(first, combination)]
    model, time = instrument or Instrument.of(first), _middle(first)
    traces = []
    for f, measured, theory, subtracted in _traces(results, combination, instrument, True, segment):
        plus, cross = response(value, f, model.orbits, sky, time)
        power = abs(plus) ** 2 + abs(cross) ** 2
        traces.append(_Trace(f, measured / power, theory / power, subtracted))
    figure, (panel,) = panels(1, 1, (6.8, 4.4))
    _draw(panel, traces, signal_frequency)
    f = np.geomspace(*panel.get_xlim(), 300)
    averaged = sensitivity(value, f, model, None, time, traces[-1].subtracted)
    panel.plot(f, averaged, color="0.25", linewidth=0.9, linestyle=":", label="Theory, sky average")
    where = (
        "the constellation's pole" if sky is None else f"({sky.longitude:.3g}, {sky.latitude:.3g})"
    )
    panel.set_title(f"{literal(combination)}, source at {where}", fontsize="medium")
    panel.set(xlabel=FREQUENCY_LABEL, ylabel="Sensitivity [strain Hz$^{-1/2}$]")
    _legend(figure, panel)
    return figure


def _listed(results: TDI | Iterable[TDI]) -> list[TDI]:
    listed = [results] if isinstance(results, TDI) else list(results)
    if not listed or not all(isinstance(result, TDI) for result in listed):
        raise InputError("plot results of gputdi.process or gputdi.read_tdi")
    return listed


def _middle(tdi: TDI) -> float:
    return tdi.t0 + tdi.size / tdi.fs / 2


def _traces(
    results: list[TDI], key: Any, instrument: Instrument | None, theory: bool, segment: float | None
) -> Iterator[_Trace]:
    for tdi in results:
        f, power = map(to_host, spectrum(tdi[key], tdi.fs, segment))
        if tdi.units == "frequency":
            power = power / tdi.laser_frequency**2
        shown = f <= tdi.metadata.get("passband", math.inf)
        f, power, subtracted = f[shown], power[shown], tdi.settings["clock"]
        expected = None
        if theory and tdi.units != "phase":
            model, value = instrument or Instrument.of(tdi), tdi.combinations[key_of(tdi, key)]
            spectra = noise_spectra(value, f, model, _middle(tdi))
            # Without beat notes the data say nothing of the clock, and may hold none.
            clocked = instrument or "sci_beat_notes" in tdi.settings
            expected = spectra.total(subtracted) if clocked else spectra.floor
        yield _Trace(f, power, expected, subtracted)


def _binned(f: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Means over bins of equal width in log f. The lowest frequencies keep a bin each."""
    starts = np.unique(np.searchsorted(f, np.geomspace(f[0], f[-1], _POINTS)[:-1]))
    return np.add.reduceat(values, starts) / np.diff(starts, append=f.size)


def _draw(panel: Axes, traces: list[_Trace], signal_frequency: float | None) -> None:
    for f, measured, theory, subtracted in traces:
        centres, stage = _binned(f, f), STAGE[subtracted]
        asd = np.sqrt(_binned(f, measured))
        panel.plot(centres, asd, color=MEASURED[subtracted], linewidth=1.6, label=f"Data, {stage}")
        if theory is not None and theory.any():
            style: dict[str, Any] = {"color": THEORY[subtracted], "linewidth": 0.8, "zorder": 3}
            panel.plot(centres, np.sqrt(_binned(f, theory)), **style, label=f"Theory, {stage}")
    if signal_frequency is not None and centres[0] < signal_frequency < centres[-1]:
        peak = signal_frequency, np.interp(signal_frequency, centres, asd)
        panel.plot(*peak, "o", ms=13, mfc="none", mec=ACCENT, mew=1.5, zorder=4, label="Signal")
    panel.set(xscale="log", xlim=(centres[0], centres[-1]))
    if any(np.any(line.get_ydata()) for line in panel.lines):
        panel.set_yscale("log")


def _legend(figure: Figure, panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=3, fontsize="small", frameon=False
    )
