"""What `global_fit` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.inference.noise.changing import ChangingNoise
from gputdi.inference.noise.fit_report import NoiseFit
from gputdi.inference.residual import Residual
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.sources.registry import source_for
from gputdi.model.orbits import Orbits
from gputdi.model.orbits.span import within_span
from gputdi.records.metadata import metadata_of
from gputdi.records.quality import Event
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import moved, namespace, on_arrays_device, to_host
from gputdi.utils.checks import real_array

# Two files of one orbit agree in their light times to this share.
_SAME_ARMS = 1e-3
# The summary lists so many mergers, the loudest, and the times of so many glitches.
_MOST_LISTED = 12
_GLITCHES_LISTED = 3
# The parameters in its table beside the time, with their headings, and a row of that table.
_LISTED = {"mass1": "mass1, in suns", "mass2": "mass2, in suns", "distance": "distance, in Gpc"}
_ROW = "{:>4}{:>20}{:>7}{:>21}{:>21}{:>18}{:>7}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GlobalFit:
    """The sources, the glitches and the noise of a record. Printing it gives a summary.

    Attributes
    ----------
    mergers : list of Estimate
        By time. Each is a posterior given the best fit of all the rest.
    binaries : Catalogue
        The galactic binaries.
    binary_posteriors : dict
        The `Estimate` of each binary that was sampled, by the number of its entry.
    set_aside : tuple of Event
        The glitches, whose times the fits took as gaps.
    noise : NoiseFit or None
        The instrument's levels in the residual. A warning says why, if there are none.
    channels : tuple of str
        The series that were fitted, in the order of `psd`.
    refused : list of Estimate
        Fits of mergers that the data contradict, for a look. Their `warnings` give the cause.
    warnings : tuple of str
        Every warning of the fit, with those of its parts.

    Examples
    --------
    >>> tdi = gputdi.process(gputdi.simulate(4 * 86400, 0.05), ["A2", "E2"])
    >>> sky = gputdi.inference.global_fit(tdi, band=(2e-3, 3e-3))
    >>> sky.psd([1e-3, 2e-3, 3e-3], t=86400).shape
    (3, 2, 2)
    """

    mergers: list[Estimate]
    binaries: Catalogue
    set_aside: tuple[Event, ...]
    noise: NoiseFit | None
    channels: tuple[str, ...]
    _changing_noise: ChangingNoise
    binary_posteriors: Mapping[int, Estimate] = field(default_factory=dict)
    refused: list[Estimate] = field(default_factory=list)
    warnings: tuple[str, ...] = ()

    @property
    def glitches(self) -> np.ndarray:
        """The start and the stop of each glitch in the record's time, as (n, 2) in seconds."""
        return np.reshape([(each.start, each.stop) for each in self.set_aside], (-1, 2))

    @on_arrays_device
    def psd(self, f: Any, t: float) -> Any:
        """Evaluate the residual's noise, with the foreground of that season.

        Parameters
        ----------
        f : array
            Frequencies in Hz.
        t : float
            The time in seconds. Beyond the record, the noise is that of its nearer end.

        Returns
        -------
        array
            The one-sided cross spectra of fractional frequency in 1/Hz, as (f.size, channels,
            channels), on the device of `f`. They are NaN below 0.02 mHz and above the data's band.
        """
        f = real_array("f", f)
        if not bool((f >= 0).all()):
            raise InputError("f must be frequencies in Hz, of which none is negative or NaN")
        noise = self._changing_noise.at(limits.TIME.checked("t", t))
        return moved(noise(to_host(f).ravel()), namespace(f))

    @on_arrays_device
    def residual(self, tdi: TDI) -> TDI:
        """Subtract the mergers and the binaries from every series of a result.

        The best fits of `refused` mergers are subtracted too, as they were for the other fits.

        Parameters
        ----------
        tdi : TDI
            The data, in barycentric time. They may hold other combinations than the fit used.

        Returns
        -------
        TDI
            In the same units and on the same device, with the same gaps. The glitches are still in
            it, and its `events` list them, so that every fit leaves them out.
        """
        _check_same_orbits(self.binaries.orbits, tdi)
        fits = [*self.mergers, *self.refused]
        signals = [source_for(fit.fitted).signal(fit.orbits) for fit in fits if fit.orbits]
        less_mergers = Residual.of_all(tdi).minus(signals).tdi
        return replace(self.binaries, set_aside=self.set_aside).residual(less_mergers)

    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save all of the fit as HDF5, which `read_global_fit` reads back.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether an existing output may be replaced.
        """
        from gputdi.io.global_fit import write_global_fit

        write_global_fit(self, path, overwrite)

    def __repr__(self) -> str:
        lines = [
            *_merger_lines(self.mergers),
            *(f"Refused: the merger at {fit.fitted.merger_time:.0f} s" for fit in self.refused),
            _binaries_line(self.binaries, len(self.binary_posteriors)),
            _glitches_line(self.glitches),
        ]
        return "\n".join([*lines, repr(self.noise)] if self.noise else lines)


def read_global_fit(path: FilePath) -> GlobalFit:
    """Read a fit that `GlobalFit.write` or `gputdi fit` saved.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    GlobalFit
        With its samples on the host.

    Raises
    ------
    InputError
        If the file holds no global fit, or is damaged.

    Examples
    --------
    >>> tdi = gputdi.process(gputdi.simulate(4 * 86400, 0.05), ["A2", "E2"])
    >>> gputdi.inference.global_fit(tdi, band=(2e-3, 3e-3)).write("sky.h5")
    >>> gputdi.inference.read_global_fit("sky.h5").channels
    ('A2', 'E2')
    """
    from gputdi.io.global_fit import stored_global_fit

    return stored_global_fit(path)


def _check_same_orbits(fitted: Orbits | None, tdi: TDI) -> None:
    """Refuse the data of another detector."""
    middle = Residual.of_all(tdi).sampling.middle
    if fitted and (stated := metadata_of(tdi).orbits):
        ours, theirs = (each(within_span(each, middle)) for each in (fitted, stated))
        if not np.allclose(ours, theirs, rtol=_SAME_ARMS, atol=0):
            raise InputError("these data have other arms than those that were fitted")


def _merger_lines(mergers: list[Estimate]) -> list[str]:
    """A table of the loudest mergers, by time, with their moments over all modes."""
    if not mergers:
        return ["Mergers: none"]
    loudest = sorted(range(len(mergers)), key=lambda k: -mergers[k].snr)[:_MOST_LISTED]
    title = f"Mergers: {len(mergers)}"
    if len(mergers) > _MOST_LISTED:
        title += f", of which the {_MOST_LISTED} loudest are listed"
    lines = [title, _ROW.format("", "time, in s", "SNR", *_LISTED.values(), "modes")]
    for number in sorted(loudest):
        fit = mergers[number]
        mean, sigma = fit.mean, fit.sigma
        time = f"{mean['merger_time']:.0f} +- {sigma['merger_time']:.3g}"
        others = [f"{mean[k]:.4g} +- {100 * sigma[k] / mean[k]:.2g}%" for k in _LISTED]
        lines.append(_ROW.format(number, time, f"{fit.snr:.0f}", *others, len(fit.modes)))
    return lines


def _binaries_line(binaries: Catalogue, sampled: int) -> str:
    low, high = binaries.band or (0, 0)
    line = f"Binaries from {1e3 * low:.4g} to {1e3 * high:.4g} mHz: {len(binaries) or 'none'}"
    if len(binaries):
        blends, faint = (binaries.columns()[mark].sum() for mark in ("blended", "faint"))
        line += f" (blended: {blends}, faint: {faint})"
        loudest = int(binaries._snrs.argmax())
        f = binaries.rows[loudest, 0]
        line += f"\n  The loudest is entry {loudest}, at {1e3 * f:.7g} mHz and SNR "
        line += f"{binaries._snrs[loudest]:.0f}"
    return line + f"\n  With a posterior: {sampled}" * bool(sampled)


def _glitches_line(glitches: np.ndarray) -> str:
    if not glitches.size:
        return "Glitches: none"
    times = ", ".join(f"{start:.0f} to {stop:.0f} s" for start, stop in glitches[:_GLITCHES_LISTED])
    more = " and more" * (len(glitches) > _GLITCHES_LISTED)
    return f"Glitches: {len(glitches)}, taken as gaps from {times}{more}"
