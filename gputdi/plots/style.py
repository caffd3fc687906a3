"""What all figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Colours that stay distinct under colour blindness, keyed by whether the clock was subtracted.
MEASURED = {False: "#E69F00", True: "#56B4E9"}
THEORY = {False: "#A13D00", True: "#003F72"}
STAGE = {False: "before subtraction", True: "after subtraction"}
ACCENT = "#CC2D8F"
FREQUENCY_LABEL = "Frequency [Hz]"


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, since names may come from a file."""
    return str(text)[:80].replace("$", r"\$")
