"""A merger's likelihood in terms of its measured amplitude, in place of its distance and phase.

That amplitude is the complex overlap of a template's 22 harmonic with the reference's, over the
reference's own. The data fix it whatever the other nine parameters are, while the distance and the
phase must wind about to keep it. A change of those two only shifts its logarithm, so the change of
coordinates keeps volumes. Half a turn of the phase leaves it as it is, and changes the sign of the
odd harmonics. So each amplitude stands for two twins.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from gputdi.inference.sources.merger.heterodyne import Heterodyne
from gputdi.inference.sources.merger.parameters import DISTANCE, PHASE
from gputdi.inference.sources.merger.quadratic_form import threaded_product
from gputdi.templates.mergers import Selection
from gputdi.utils.arrays import Array, moved, to_host

# The harmonic whose amplitude is measured.
_MEASURED = 2, 2


class Twins(NamedTuple):
    """The two binaries that have each of n amplitudes."""

    values: np.ndarray  # (n, 11) of the first. The second's phase is larger by pi.
    heights: np.ndarray  # (2, n): their log-likelihoods, marked as a heterodyne's are


class _Tables(NamedTuple):
    """A column is one complex envelope. Those of the even harmonics come first."""

    harmonics: Array  # (columns,): the number of each one's harmonic
    reference: Array  # (columns,), complex
    measure: Array  # (columns,), complex: the amplitude is the product of this with the envelopes
    even_root: Array  # the quadratic form's, for the real numbers of the even columns
    odd_root: Array
    odd_reference: Array  # (n,): the reference's odd harmonics along the root's axes
    target: Array


class AmplitudeLikelihood:
    """A heterodyne's likelihood of measured amplitudes. It takes and gives arrays on the host."""

    def __init__(self, heterodyne: Heterodyne) -> None:
        form, orders = heterodyne.form, heterodyne.surrogate.orders
        self._orders = np.array([m for _, m in orders])
        self._distance = heterodyne.reference[DISTANCE]
        self._top = heterodyne.height + form.target_square / 2
        self._xp: Any = np

        # The form keeps both parts of an envelope, or neither.
        harmonics = form.kept[::2] // 2 % len(orders)
        columns = np.argsort(self._orders[harmonics] % 2, kind="stable")
        harmonics = harmonics[columns]
        parts = np.arange(form.kept.size).reshape(-1, 2)[columns].ravel()
        everything = Selection(form.kept[parts], 0 * heterodyne.at_reference, form.scales[parts])
        self._envelopes = heterodyne.changes.selecting(everything)

        reference = heterodyne.at_reference[everything.kept] * everything.scales
        root = form.root[parts]
        is_measured = np.repeat(harmonics == orders.index(_MEASURED), 2)
        overlaps = is_measured * (root @ (reference * is_measured @ root))
        measure = overlaps.view(complex).conj()
        even = 2 * np.count_nonzero(self._orders[harmonics] % 2 == 0)
        self._tables = _Tables(
            harmonics=harmonics,
            reference=reference.view(complex),
            measure=measure / (reference.view(complex) @ measure),
            even_root=root[:even].astype(np.float32),
            odd_root=root[even:].astype(np.float32),
            odd_reference=reference[even:] @ root[even:],
            target=form.target,
        )

    @staticmethod
    def suits(heterodyne: Heterodyne) -> bool:
        """Whether the data hold any of the harmonic whose amplitude is measured."""
        orders = heterodyne.surrogate.orders
        held = {orders[number] for number in np.unique(heterodyne.form.kept // 2 % len(orders))}
        return _MEASURED in held

    def on(self, xp: Any) -> Self:
        """The likelihood that does its work on the host, or on the current GPU."""
        other = copy.copy(self)
        other._xp = xp
        other._envelopes = self._envelopes.on(xp)
        other._tables = _Tables._make(moved(table, xp) for table in self._tables)
        return other

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """The complex amplitudes (n,) of values (n, 11)."""
        parts, _ = self._envelopes(moved(values, self._xp))
        return to_host(parts.view(complex) @ self._tables.measure)

    def __call__(self, values: np.ndarray, amplitudes: np.ndarray) -> Twins:
        """The twins that have these amplitudes (n,), and else these values (n, 11)."""
        xp, tables = self._xp, self._tables
        values = values.copy()
        values[:, DISTANCE] = self._distance
        values[:, PHASE] = 0.0
        parts, marks = self._envelopes(moved(values, xp))
        envelopes = parts.view(complex)
        ratios = amplitudes / to_host(envelopes @ tables.measure)
        values[:, DISTANCE] /= np.abs(ratios)
        values[:, PHASE] = np.angle(ratios) / 2

        factors = np.abs(ratios)[:, None] * np.exp(1j * np.outer(values[:, PHASE], self._orders))
        envelopes *= moved(factors, xp).take(tables.harmonics, axis=1)
        envelopes -= tables.reference
        changes = parts.astype(np.float32)
        even = len(tables.even_root)
        less_even = tables.target - threaded_product(changes[:, :even], tables.even_root)
        odd = threaded_product(changes[:, even:], tables.odd_root)
        # The second twin's odd harmonics are the negative of the first's.
        residuals = xp.stack([less_even - odd, less_even + odd + 2 * tables.odd_reference])
        chi_squares = (residuals * residuals).sum(axis=-1)
        return Twins(values, self._top + to_host(marks - chi_squares / 2))
