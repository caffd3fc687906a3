"""What `find_binaries` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gputdi.engine.devices import host_backend
from gputdi.engine.plan import keyed_combinations
from gputdi.errors import InputError
from gputdi.inference.residual import Combinations, EvenTimes, Residual, Signal
from gputdi.inference.results.estimate import Estimate
from gputdi.inference.sources.galactic.catalogue.matching import Matches, match
from gputdi.inference.sources.galactic.catalogue.record import SearchedRecord
from gputdi.inference.sources.galactic.parameters import (
    ROW_AMPLITUDE,
    ROW_FREQUENCY,
    at_later_epoch,
    binary_of,
    values_from,
)
from gputdi.model.binary_columns import COLUMNS
from gputdi.model.binary_rows import check_angles, checked_rows, read_table, table_of
from gputdi.model.orbits import Orbits
from gputdi.model.sources import GalacticBinary
from gputdi.records.metadata import metadata_of
from gputdi.records.quality import Event
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import Array, on_arrays_device, to_host
from gputdi.utils.fourier import irfft
from gputdi.utils.optional import optional_module


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Catalogue:
    """Galactic binaries. `catalogue[k]` is a `GalacticBinary`, which `estimate` takes as its guess.

    A catalogue of true binaries has only `rows` and `epoch`.

    Attributes
    ----------
    rows : ndarray
        Shape (n, 8), as `BinaryPlan` takes them: frequency (Hz), drift (Hz/s), amplitude, ecliptic
        longitude and latitude, polarization, inclination and phase (radians). A table may be
        given instead, whose columns are read by name as `read_catalogue` reads them.
    epoch : float
        The barycentric time of the frequencies and the phases, in seconds: the record's start.
    snr : ndarray
        Each binary's SNR in the residual's noise.
    sigma : ndarray
        Shape (n, 8): the rows' errors, from the joint Fisher matrix of each binary and its
        neighbours.
    blended : ndarray
        True where the errors in frequency or sky are over 1.5 times as wide as those of a lone
        peak: because of neighbours, or because another sky fits nearly as well.
    faint : ndarray
        True where the SNR that no neighbour could mimic is under 10. Both kinds are less sure.
    duration : float
        The record's length in seconds.
    band : tuple of float
        The frequencies that were searched, in Hz.
    noise_frequencies : ndarray
        In Hz.
    noise : dict
        For each channel, the residual's PSD of fractional frequency at those frequencies, in 1/Hz.
    orbits : Orbits
        The orbits of the search.
    set_aside : tuple of Event
        The transients whose times the search took as gaps.
    warnings : tuple of str
        Every warning of the search.

    Examples
    --------
    >>> row = [6.22e-3, 7.5e-16, 6.4e-23, 2.1, -0.08, 0.4, 0.66, 0.9]
    >>> gputdi.inference.Catalogue(rows=[row], epoch=0.0)[0].sky
    Sky(longitude=2.1, latitude=-0.08, frame='ecliptic')
    """

    rows: np.ndarray
    epoch: float
    snr: np.ndarray | None = None
    sigma: np.ndarray | None = None
    blended: np.ndarray | None = None
    faint: np.ndarray | None = None
    duration: float | None = None
    band: tuple[float, float] | None = None
    noise_frequencies: np.ndarray | None = None
    noise: Mapping[str, np.ndarray] = field(default_factory=dict)
    orbits: Orbits | None = None
    set_aside: tuple[Event, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        epoch = limits.TIME.checked("the epoch", self.epoch)
        if table := table_of(self.rows):
            listed = read_table(table)
            listed.epoch(epoch)  # refuses a table that states another
            rows = listed.rows
        else:
            rows = to_host(checked_rows(self.rows))
        _check_rows(rows)
        # The class is frozen, so the checked values cannot simply be assigned.
        vars(self).update(rows=rows, epoch=epoch)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> GalacticBinary:
        (values,) = values_from(self.rows[[number]])
        return binary_of(values, "ecliptic", self.epoch)

    def __repr__(self) -> str:
        return f"<Catalogue of {len(self)} binaries>"

    @on_arrays_device
    def residual(self, tdi: TDI, keep: int | Sequence[int] = ()) -> TDI:
        """Subtract the binaries from every series of a result.

        Parameters
        ----------
        tdi : TDI
            The data, in barycentric time. They may hold other combinations than the search used.
        keep : int or list of int
            Entries to leave in, such as one whose posterior is wanted.

        Returns
        -------
        TDI
            In the same units and on the same device, with the same gaps.
        """
        residual = Residual.of_all(tdi)
        orbits = self._orbits_or(metadata_of(tdi).orbits)
        signal = self._signal(orbits, self._checked_entries("keep", keep))
        return residual.minus([signal]).also_listing(self.set_aside).tdi

    def compare(self, truth: Any, orbits: Orbits | None = None) -> Matches:
        """Match the entries with true binaries, by the rule of the LISA Data Challenge.

        A match is one to one, with an overlap above 0.9 in A2 and E2. The overlap's sign is
        dropped, as the challenge drops it, and nothing is maximised over.

        Parameters
        ----------
        truth : Catalogue, table or array
            The true binaries. A table is read as `read_catalogue` reads it. Rows that do not tell
            their epoch are taken at this catalogue's.
        orbits : Orbits, optional
            Needed if the catalogue has none, as after a CSV file.

        Returns
        -------
        tuple
            `found` and `true`, the indices of the matches on both sides; their `overlaps`; and the
            `purity`, which is the share of the entries that have a match.
        """
        truth = truth if isinstance(truth, Catalogue) else self._as_truth(truth)
        if not len(self):
            none = np.zeros(0, int)
            return Matches(found=none, true=none, overlaps=np.zeros(0), purity=0.0)
        if self.duration is None:
            raise InputError("call compare on the catalogue that was found, with the true one")
        orbits = orbits or self._orbits_or(None)
        channels = keyed_combinations(["A2", "E2"])
        record = SearchedRecord(orbits, self.epoch, self.duration, channels, host_backend())
        return match(record, self._values_at(self.epoch), truth._values_at(self.epoch))

    def columns(self) -> dict[str, np.ndarray]:
        """List what is known of each binary.

        Returns
        -------
        dict
            The eight parameters, "snr", each error as "sigma_frequency" and so on, and the two
            marks.
        """
        columns = dict(zip(COLUMNS, self.rows.T, strict=True)) | {"snr": self.snr}
        if self.sigma is not None:
            columns |= {f"sigma_{k}": each for k, each in zip(COLUMNS, self.sigma.T, strict=True)}
        columns |= {"blended": self.blended, "faint": self.faint}
        return {name: each for name, each in columns.items() if each is not None}

    def to_pandas(self) -> Any:
        """Copy the `columns` to a table.

        Returns
        -------
        pandas.DataFrame
            With the epoch among its `attrs`.
        """
        table = optional_module("pandas", "a table").DataFrame(self.columns())
        table.attrs.update(epoch=self.epoch, frame="ecliptic")
        return table

    def to_lisacattools(
        self,
        path: FilePath,
        posteriors: Mapping[int, Estimate] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Save the binaries as a catalogue of the type UCB, for the package lisacattools.

        This needs PyTables.

        Parameters
        ----------
        path : str or path
            The file to write. It names itself as the holder of the samples, so do not rename it.
        posteriors : mapping, optional
            Fits by the number of their entry, as `sample_binaries` gives them. Only these entries
            have samples in the file.
        overwrite : bool
            Whether an existing output may be replaced.
        """
        from gputdi.io.lisacattools import write_lisacattools

        self._checked_entries("posteriors", list(posteriors or ()))
        write_lisacattools(self, posteriors or {}, path, overwrite)

    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save the catalogue, which `read_catalogue` reads back.

        Parameters
        ----------
        path : str or path
            The file to write: HDF5, or CSV if it ends in .csv. That leaves out the noise, the
            orbits and the transients, and has the warnings only as notes above the table.
        overwrite : bool
            Whether an existing output may be replaced.
        """
        from gputdi.io.catalogue import write_catalogue

        write_catalogue(self, path, overwrite)

    def _signal(self, orbits: Orbits, left_out: Sequence[int] = ()) -> Signal:
        """The sum of the binaries but for some entries, as `Residual.minus` takes it."""
        # A louder binary is computed in a wider band, which is all that the SNRs are needed for.
        snrs = np.delete(self._snrs, list(left_out))

        def rows(sampling: EvenTimes, combinations: Combinations, backend: str) -> Iterator[Array]:
            start, fs, size = sampling
            values = np.delete(self._values_at(start), list(left_out), axis=0)
            # Summing bands in frequency is far faster for many binaries than sampling each.
            for key, combination in combinations.items():
                record = SearchedRecord(
                    orbits, start, sampling.duration, {key: combination}, backend
                )
                (spectrum,) = record.spectrum(values, snrs, lowest=0, size=size // 2 + 1)
                # The spectrum is rfft / fs, so this gives samples of fractional frequency.
                yield irfft(spectrum, size) * fs

        return rows

    @property
    def _snrs(self) -> np.ndarray:
        """Each binary's SNR, or NaN if that is unknown."""
        return np.full(len(self), np.nan) if self.snr is None else self.snr

    def _checked_entries(self, name: str, numbers: Any) -> list[int]:
        """The user's one entry, several or a mask as a list, once the catalogue has them all."""
        given = np.ravel(numbers)
        is_mask = given.dtype == bool and given.size == len(self)
        listed = (np.flatnonzero(given) if is_mask else given).tolist()
        if not all(type(number) is int and -len(self) <= number < len(self) for number in listed):
            raise InputError(
                f"{name} takes numbers of entries, of which there are {len(self)}, or a mask of "
                f"that length; not {numbers!r:.80}"
            )
        return list(dict.fromkeys(number % len(self) for number in listed))

    def _values_at(self, epoch: float) -> np.ndarray:
        """The binaries' values (n, 8), for an epoch in seconds.

        Values are the fits' form of the rows: in another order, and with ln amplitude.
        """
        return np.asarray(at_later_epoch(values_from(self.rows), epoch - self.epoch))

    def _as_truth(self, rows: Any) -> "Catalogue":
        """Rows or a table as a catalogue: at the table's epoch, or else at this one's."""
        if not (table := table_of(rows)):
            return Catalogue(rows=rows, epoch=self.epoch)
        listed = read_table(table)
        epoch = listed.epoch()
        return Catalogue(rows=listed.rows, epoch=self.epoch if epoch is None else epoch)

    def _orbits_or(self, other: Orbits | None) -> Orbits:
        """The catalogue's own orbits, or else the other ones. It is an error to have neither."""
        if not (orbits := self.orbits or other):
            raise InputError("this catalogue does not say where the spacecraft were; give orbits")
        return orbits


def read_catalogue(
    path: FilePath,
    band: tuple[float, float] | None = None,
    least_amplitude: float = 0.0,
    *,
    epoch: float | None = None,
) -> Catalogue:
    """Read a catalogue of gputdi, or another program's list of galactic binaries.

    The file may be HDF5, FITS, ECSV, CSV or the text of `numpy.savetxt`. Columns are found by
    their names: gputdi's, or those of the LISA and Taiji challenges, lisacattools and GlobalGB.
    Stated units are converted, and so are equatorial and Galactic skies with their polarisation
    angles. Other values are in SI units and radians.

    Parameters
    ----------
    path : str or path
        The file.
    band : tuple of float, optional
        Keep only the binaries within these frequencies, in Hz.
    least_amplitude : float
        Keep only those at least this loud. Sangria lists 29 million.
    epoch : float, optional
        The barycentric time of the frequencies and the phases in seconds, for a list that does not
        state it. A list with the names of Sangria, lisacattools or the Taiji challenge is at 0 by
        default.

    Returns
    -------
    Catalogue
        By rising frequency.

    Raises
    ------
    InputError
        If the file holds no catalogue or is damaged, a column is missing or is there twice, a value
        is not finite or must be in another unit, or the epoch is unknown.

    Examples
    --------
    >>> row = [6.22e-3, 7.5e-16, 6.4e-23, 2.1, -0.08, 0.4, 0.66, 0.9]
    >>> gputdi.inference.Catalogue(rows=[row], epoch=0.0).write("known.csv")
    >>> gputdi.inference.read_catalogue("known.csv")
    <Catalogue of 1 binaries>
    """
    from gputdi.io.catalogue import stored_catalogue

    if epoch is not None:
        epoch = limits.TIME.checked("the epoch", epoch)
    return stored_catalogue(path, band or (-np.inf, np.inf), least_amplitude, epoch)


def _check_rows(rows: np.ndarray) -> None:
    """Refuse rows that no binaries can have, and name the first that is wrong."""
    if rows.ndim != 2 or rows.shape[1] != len(COLUMNS):
        raise InputError(f"rows need the shape (n, 8), not {rows.shape}")
    if not np.isfinite(rows).all():
        number, column = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(
            f"the {list(COLUMNS)[column]} in row {number} is not finite. Mend that row"
        )
    must_be_positive = rows[:, [ROW_FREQUENCY, ROW_AMPLITUDE]]
    is_wrong = (must_be_positive <= 0).any(axis=1)
    if is_wrong.any():
        frequency, amplitude = must_be_positive[is_wrong][0]
        raise InputError(
            f"frequencies and amplitudes must be above zero, and a binary at {frequency:g} Hz "
            f"has the amplitude {amplitude:g}. Mend or delete its row"
        )
    check_angles(rows)
