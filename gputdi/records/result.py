"""What `process` returns."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from gputdi.algebra.catalogue import combination
from gputdi.algebra.combination import Combination
from gputdi.errors import InputError, warn
from gputdi.records.delay_table import Sampling
from gputdi.records.metadata import metadata_of
from gputdi.records.quality import Event, Findings, Patch, Segment
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import Array, namespace, on_arrays_device, on_device, to_host
from gputdi.utils.checks import real_array
from gputdi.utils.foreign import check_sampling
from gputdi.utils.optional import optional_module


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TDI(Mapping[Any, Array]):
    """Time series of combinations: a mapping from the keys that they were asked for by.

    Each series has the input's units and device, and is NaN where it could not be computed. An
    equal combination, or a name or loop that stands for one, finds a series too. For a batch of
    waves the series and the flags have shape (batch, samples).

    Attributes
    ----------
    combinations : mapping
        The `Combination` of each key.
    fs, t0 : float
        Sample n is at t0 + n / fs seconds.
    units : {"frequency", "fractional", "phase"}
        As in `Measurements`.
    laser_frequency : float
        In Hz.
    settings : mapping
        How the result was made: "clock", "order", "backend", "ttl", "tcb", "closure" by key, and
        the typical "light_times" and beat notes by link, among others.
    metadata : mapping
        The metadata of the measurements, with the "ttl" fit and the "clocks" that were used.

    Examples
    --------
    >>> tdi = gputdi.process(gputdi.simulate(3600), "X2")
    >>> tdi.size, tdi.valid
    (14400, slice(286, 14400, None))
    >>> x, t = tdi["X2"][tdi.valid], tdi.times[tdi.valid]
    """

    _series: Mapping[Any, Array]
    combinations: Mapping[Any, Combination]
    fs: float
    t0: float
    units: str
    laser_frequency: float
    settings: Mapping[str, Any]
    metadata: Mapping[str, Any]

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def _example(self) -> Array:
        return next(iter(self._series.values()), None)

    @property
    def size(self) -> int:
        return int(next(iter(self._series.values())).shape[-1])

    @property
    @on_arrays_device
    def times(self) -> Array:
        """The time of each sample, in seconds."""
        return self.t0 + namespace(*self._series.values()).arange(self.size) / self.fs

    @property
    def events(self) -> tuple[Event, ...]:
        """The transients, clock resets and outliers that were found, as in `Report`."""
        return tuple(metadata_of(self).events)

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The stretches between long gaps, as in `Report`. Empty unless quality was checked."""
        return tuple(metadata_of(self).segments)

    @property
    def floor_map(self) -> tuple[Patch, ...]:
        """The check's verdict on each part of each series, as in `Report`."""
        return tuple(metadata_of(self).floor_map)

    @cached_property
    @on_arrays_device
    def flags(self) -> Array:
        """True for each sample that is NaN in any of the combinations."""
        xp = namespace(*self._series.values())
        return reduce(xp.logical_or, map(xp.isnan, self._series.values()))

    @cached_property
    @on_arrays_device
    def valid(self) -> slice:
        """From the first to the last sample that all the combinations have. Gaps lie within it."""
        flags = self.flags if self.flags.ndim == 1 else self.flags.max(axis=0)
        if bool(flags.all()):
            if on_device(flags):
                warn("no sample is valid in all the combinations")
            return slice(0, 0)
        return slice(int(flags.argmin()), self.size - int(flags[::-1].argmin()))

    @on_arrays_device
    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save the result in the Mojito layout, which `read_tdi` reads back.

        Fractional frequency is multiplied by the laser frequency, and so comes back in Hz.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether an existing output may be replaced.

        Raises
        ------
        InputError
            If the file exists, the result is a batch, or a combination cannot be named.
        """
        from gputdi.io.tdi import write_tdi

        write_tdi(self, path, overwrite)

    def crop(self, start: float | None = None, stop: float | None = None) -> "TDI":
        """Keep the samples from `start` up to, but not including, `stop`.

        Parameters
        ----------
        start, stop : float, optional
            In seconds, as in `times`. By default the record's own ends.

        Returns
        -------
        TDI
            Its series are views of these. Events and verdicts outside the span are dropped.
        """
        first, last = Sampling(self.t0, self.fs, self.size).between(start, stop)
        start = self.t0 if start is None else start
        stop = self.t0 + self.size / self.fs if stop is None else stop
        findings = {
            name: tuple(
                each._replace(start=max(each.start, start), stop=min(each.stop, stop))
                for each in self.metadata[name]
                if each.stop >= start and each.start < stop
            )
            for name in Findings._fields
            if name in self.metadata
        }
        return dataclasses.replace(
            self,
            # A series on disk takes only a plain slice.
            _series={
                k: x[first:last] if len(x.shape) == 1 else x[:, first:last] for k, x in self.items()
            },
            t0=self.t0 + first / self.fs,
            metadata={**self.metadata, **findings},
        )

    @on_arrays_device
    def in_units(self, units: str) -> "TDI":
        """Convert between Hz and fractions of the laser frequency.

        Parameters
        ----------
        units : {"frequency", "fractional"}
            The units to convert to.

        Returns
        -------
        TDI
            The same series in those units.
        """
        if units == self.units:
            return self
        if {units, self.units} != {"frequency", "fractional"}:
            raise InputError(
                f"units convert between 'frequency' and 'fractional', not from {self.units!r} to "
                f"{units!r}"
            )
        factor = self.laser_frequency if units == "frequency" else 1 / self.laser_frequency
        series = {key: factor * each for key, each in self.items()}
        return dataclasses.replace(self, _series=series, units=units)

    def replace(self, series: Mapping[Any, Array]) -> "TDI":
        """Make a copy in which some series have other samples.

        Parameters
        ----------
        series : mapping
            The new samples by key, in this result's shape and units, and on its device.

        Returns
        -------
        TDI
            The copy, which shares the other series.
        """
        changed = dict(self._series)
        for asked, given in series.items():
            check_sampling(f"the series {asked}", given, self.fs, self.t0)
            new = real_array(f"the series {asked}", given)
            old = self[asked]
            if new.shape != old.shape or on_device(new) != on_device(old):
                raise InputError(
                    f"{asked} needs the shape {old.shape} and a {namespace(old).__name__} array, "
                    f"not the shape {new.shape} and a {namespace(new).__name__} array"
                )
            changed[key_of(self, asked)] = new
        return dataclasses.replace(self, _series=changed)

    def to_pandas(self) -> Any:
        """Copy the series to a table on the host.

        Returns
        -------
        pandas.DataFrame
            A column for each combination, with the time in seconds as its index.
        """
        if any(series.ndim != 1 for series in self.values()):
            raise InputError("a table holds one series for each combination, and this is a batch")
        pandas = optional_module("pandas", "a table")
        columns = {str(key): to_host(series) for key, series in self.items()}
        table = pandas.DataFrame(columns, pandas.Index(to_host(self.times), name="time"))
        table.attrs.update(units=self.units, fs=self.fs, laser_frequency=self.laser_frequency)
        return table

    def to_xarray(self) -> Any:
        """Copy the series to a data set on the host.

        Returns
        -------
        xarray.Dataset
            A variable for each combination, along the time in seconds. A batch has the dimension
            "batch" too.
        """
        variables = {
            str(key): (("batch", "time")[-series.ndim :], to_host(series).copy())
            for key, series in self.items()
        }
        times = "time", to_host(self.times), {"units": "s"}
        attributes = {k: getattr(self, k) for k in ("fs", "t0", "units", "laser_frequency")}
        return optional_module("xarray", "a data set").Dataset(
            variables, {"time": times}, attributes
        )

    def __getitem__(self, key: Any) -> Array:
        return self._series[key_of(self, key)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        return (
            f"<TDI: {', '.join(map(str, self))} in {self.units} units, {self.size} samples at "
            f"{self.fs:g} Hz from t0 = {self.t0:g} s>"
        )


class UnknownCombinationError(InputError, KeyError):
    __str__ = InputError.__str__


def key_of(tdi: TDI, asked: Any) -> Any:
    """The key under which a result holds what was asked for."""
    return key_among(tdi.combinations, asked)


def key_among(combinations: Mapping[Any, Combination], asked: Any) -> Any:
    """The key of the combination that a key, a name or a loop stands for."""
    if isinstance(asked, str | Combination) and asked in combinations:
        return asked
    for key, value in combinations.items():
        if asked == value.name:
            return key
    try:
        wanted = combination(asked)
    except InputError:
        wanted = None
    for key, value in combinations.items():
        if value == wanted:
            return key
    held = ", ".join(map(str, combinations))
    raise UnknownCombinationError(f"the result has no {asked}; it holds {held}")
