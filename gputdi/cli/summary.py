"""What `process` and `l1` print when they are done."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.calibration.tilt import has_biases
from gputdi.pipeline.report import Report
from gputdi.records.clock_fit import ClockFit
from gputdi.records.quality import FLOOR_BANDS, READOUT_FAULT, Event
from gputdi.records.tilt import COUPLINGS, TTLFit

_LISTED = 10
# Of an event's size, where that is not in seconds.
_UNITS = {"transient": "sigma", "excess noise": "times the floor", "frequency plan switch": "Hz"}
_UNITS[READOUT_FAULT] = "sigma"
_UNITS |= dict.fromkeys(
    ("range outlier", "angle outlier", "stuck stream", "flipped sign", "late packet"), "samples"
)


def print_summary(report: Report, output: str, order: int, fill: str | None = None) -> None:
    """Print what a run of `process` or `l1` wrote, and what it found."""
    print(f"Wrote {', '.join(report.combinations)} to {output}")
    print(f"  {report.size} samples in Hz, every {1 / report.fs:g} s from t0 = {report.t0:.12g} s")
    clock = "subtracted" if report.clock else "left in"
    closure = f", with closure for {', '.join(report.closure)}" if report.closure else ""
    pairs = " in float pairs" * (report.precision == "mixed")
    print(f"  back end {report.backend}{pairs}, order {order}, clock noise {clock}{closure}")
    print(f"  {report.wave_convention}")
    for note in report.notes:
        print(f"  {note}")
    _print_gaps(report, fill)
    _print_check(report)
    _print_segments(report)
    _print_events(report.events)
    if report.clocks:
        _print_clocks(report.clocks, report.t0 + np.array([0, (report.size - 1) / report.fs]))
    if report.ttl:
        _print_tilt(report.ttl)


def _print_gaps(report: Report, fill: str | None) -> None:
    state = f"and filled ({fill})" if fill else "as NaN"
    print(f"  {report.flagged} samples flagged {state} because of gaps, cycle slips or upsets")
    for start, stop in report.gaps[:_LISTED]:
        print(f"    from {start:.12g} s, for {stop - start:.6g} s")
    if len(report.gaps) > _LISTED:
        print(f"    and {len(report.gaps) - _LISTED} more")


def _print_check(report: Report) -> None:
    shares = ", ".join(f"{share:.1%} {verdict}" for verdict, share in report.shares.items())
    if patches := report.floor_map:
        low = min(each.low for each in patches)
        high = max(each.high for each in patches)
        print(f"\nCheck of each combination from {1e3 * low:g} to {1e3 * high:.3g} mHz: {shares}")
    else:
        print("\nThe noise could not be compared with its floor")


def _print_segments(report: Report) -> None:
    segments = report.segments
    if not segments:
        return
    bands = (f"{1e3 * low:g}-{1e3 * high:g} mHz" for low, high in pairwise(FLOOR_BANDS))
    print(f"\nSegments: {len(segments)}, with their noise over the expected floor")
    print(f"  {'from t, in s':>14}{'for s':>11}" + "".join(f"{band:>12}" for band in bands))
    worst = sorted(segments, key=lambda each: -max(np.nan_to_num(each.floor_ratios)))[:_LISTED]
    for start, stop, names, ratios in sorted(worst):
        cells = "".join(
            f"{ratio:>12.2{'f' if ratio < 1e3 else 'e'}}".replace("nan", "  -") for ratio in ratios
        )
        only = f"  only {', '.join(names)}" * (len(names) < len(report.combinations))
        print(f"  {start:>14.12g}{stop - start:>11.9g}{cells}{only}")
    if len(segments) > _LISTED:
        print(f"  and {len(segments) - _LISTED} more, which are nearer their floor")


def _print_events(events: Sequence[Event]) -> None:
    counts = Counter(event.kind for event in events)
    print("\nEvents:", ", ".join(f"{kind}: {n}" for kind, n in counts.items()) or "none")
    # The rarest kinds come first, so that a reset is not lost among a year's glitches.
    for event in sorted(events, key=lambda each: counts[each.kind])[:_LISTED]:
        print(f"  {described_event(event)}")
    if len(events) > _LISTED:
        print(f"  and {len(events) - _LISTED} more, in the file's table quality/events")


def described_event(event: Event) -> str:
    """An event in one line."""
    kind, start, stop, place, size = event
    amount = "" if np.isnan(size) else f", {size:.4g} {_UNITS.get(kind, 's')}"
    return f"{kind} from {start:.12g} s, for {stop - start:.6g} s: {place}{amount}"


def _print_clocks(clocks: ClockFit, ends: np.ndarray) -> None:
    print(f"\nClocks less TCB, in s{'at the start':>16}{'at the end':>16}")
    for number, (first, last) in enumerate(clocks(ends), 1):
        print(f"  spacecraft {number}{first:>23.6f}{last:>16.6f}")
    if clocks.scatter > 1e-9:
        print(f"  the time correlations scatter by {1e3 * clocks.scatter:.2g} ms")
    if not clocks.with_orbits:
        print("  without --orbits, their differences are good to about 1 ms")


def _print_tilt(fit: TTLFit) -> None:
    def line(name: str, values: dict[str, float], errors: dict[str, float], unit: float) -> str:
        cells = (
            f"{unit * values[k]:.3f}" + f"({unit * errors[k]:.3f})" * (errors[k] > 0) for k in LINKS
        )
        return f"  {name:<12}" + "".join(f"{cell:>15}" for cell in cells)

    print("\nTilt-to-length coefficients in mm/rad and ranging biases in m, with their errors")
    print(f"  {'bench':<12}" + "".join(f"{link:>15}" for link in LINKS))
    for kind, values in fit.coefficients.items():
        print(line(kind, values, fit.sigma[kind], 1e3))
    cells = (
        f"{fit.ranging_biases[k]:.1f}" + f"({s:.1f})" * (s > 0)
        for k, s in fit.ranging_sigma.items()
    )
    print(f"  {'bias':<12}" + "".join(f"{cell:>15}" for cell in cells))
    print(
        "  the biases were removed"
        if has_biases(fit)
        else "  no bias stands out, so none was removed"
    )
    if fit.times.size > 1:
        spread = 1e3 * fit.history[:, :COUPLINGS].std(axis=0).max()
        print(
            f"  these are means over {fit.times.size} spans, which differ by up to {spread:.2g} "
            "mm/rad rms"
        )
