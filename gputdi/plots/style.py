"""What all figures share."""

from collections.abc import Sequence
from colorsys import hsv_to_rgb
from itertools import count
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

# Colours that stay distinct under colour blindness, keyed by whether the clock was subtracted.
MEASURED = {False: "#E69F00", True: "#56B4E9"}
THEORY = {False: "#A13D00", True: "#003F72"}
STAGE = {False: "before subtraction", True: "after subtraction"}
ACCENT = "#CC2D8F"
FREQUENCY_LABEL = "Frequency [Hz]"


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = blank(size)
    return figure, styled_axes(figure, rows, columns, **options)


def blank(size: tuple[float, float]) -> Figure:
    return Figure(figsize=size, dpi=150, layout="constrained")


def styled_axes(figure: FigureBase, rows: int, columns: int, **options: Any) -> list[Axes]:
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(which="both", direction="in", top=True, right=True)
    return axes


def colours_of(stages: Sequence[bool]) -> list[tuple[Any, Any]]:
    """For each result, the colours of its data and of its theory. No two results share one."""
    hues = (0.42 + 0.382 * number for number in count())
    spare = ((hsv_to_rgb(hue % 1, 0.55, 0.8), hsv_to_rgb(hue % 1, 0.95, 0.4)) for hue in hues)
    return [
        next(spare) if stage in stages[:number] else (MEASURED[stage], THEORY[stage])
        for number, stage in enumerate(stages)
    ]


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, since names may come from a file."""
    return str(text)[:80].replace("$", r"\$")
