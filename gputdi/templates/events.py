"""The events at which some combinations read a wave, and where the spacecraft are at them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from gputdi.algebra.combination import Combination, terms_of
from gputdi.algebra.paths import LINKS, Step, Word
from gputdi.backends.template_jobs import Terms
from gputdi.model.orbits import (
    SPEED_OF_LIGHT,
    Orbits,
    unchecked_light_times,
    unchecked_positions,
    unchecked_rates,
)
from gputdi.utils.arrays import moved

# An advance is solved by iteration, and each round gains four digits or more.
_ROUNDS = 4


@dataclass(frozen=True)
class Events:
    places: tuple[tuple[Word, int], ...]  # for each event: its shift, and its spacecraft from 0
    terms: Terms
    weights: np.ndarray  # of the terms, which the geometry holds with their Doppler factors

    def terms_on(self, xp: Any) -> Terms:
        table, outputs, weights = (moved(each, xp) for each in self.terms[:3])
        return Terms(table, outputs, weights, self.terms.events)

    def mixing(self, outputs: int) -> np.ndarray:
        """Each term's weight in each of so many outputs, as (terms, outputs)."""
        table, use_outputs, use_weights, _ = self.terms
        weights = np.zeros((len(table), outputs))
        group_start = 0
        for term, (first, last) in enumerate(table[:, 2:]):
            for use in range(first, last):
                weights[group_start : term + 1, use_outputs[use]] += use_weights[use]
            if last > first:
                group_start = term + 1
        return weights

    def geometry(self, orbits: Orbits, times: np.ndarray) -> np.ndarray:
        """The table that `template_jobs` describes, as (rows, times). Orbits are not checked."""

        @cache
        def shifted(word: Word) -> tuple[np.ndarray, np.ndarray]:
            """The seconds by which a word looks back, and its Doppler factor."""
            if not word:
                return np.zeros(times.size), np.ones(times.size)
            (ago, doppler), step = shifted(word[:-1]), word[-1]
            row, received = LINKS.index(step.link), times - ago
            for _ in range(_ROUNDS * step.advance):
                received = times - ago + unchecked_light_times(orbits, received)[row]
            light_time, rate = (
                f(orbits, received)[row] for f in (unchecked_light_times, unchecked_rates)
            )
            return ago + step.sign * light_time, doppler * (1 - rate) ** step.sign

        centre = unchecked_positions(orbits, times).mean(axis=0)
        ago = np.array([shifted(word)[0] for word, _ in self.places])
        every = unchecked_positions(orbits, times - ago)
        spacecraft = [number for _, number in self.places]
        positions = (every[spacecraft, np.arange(len(ago))] - centre).swapaxes(
            1, 2
        ) / SPEED_OF_LIGHT
        emission, reception = self.terms.table[:, :2].T
        arms = positions[reception] - positions[emission]
        dopplers = np.array([shifted(self.places[event][0])[1] for event in reception])
        dopplers *= self.weights[:, None]
        rows = (
            np.concatenate([ago[:, None], positions], axis=1),
            np.concatenate(
                [arms / np.linalg.norm(arms, axis=1)[:, None], dopplers[:, None]], axis=1
            ),
        )
        return np.vstack(
            [centre.T / SPEED_OF_LIGHT, *(each.reshape(-1, times.size) for each in rows)]
        )


@lru_cache(maxsize=16)
def events_of(combinations: Sequence[Combination]) -> Events:
    """Terms and events that the combinations share are listed once."""
    uses: dict[tuple[Word, str], list[tuple[int, float]]] = {}
    for output, value in enumerate(combinations):
        for link, word, weight in terms_of(value):
            uses.setdefault((word, link), []).append((output, weight))
    # Terms that the outputs use in equal proportions are summed first: X, Y and Z for A, E and T.
    groups: dict[tuple[tuple[int, float], ...], list[tuple[Word, Step, float]]] = {}
    for (word, link), own in uses.items():
        shares = tuple((output, weight / own[0][1]) for output, weight in own)
        groups.setdefault(shares, []).append((word, Step.delay(link), own[0][1]))
    places: dict[tuple[Word, int], int] = {}
    table, weights, flat = [], [], list[tuple[int, float]]()
    for shares, members in groups.items():
        # In this order, a term mostly begins at an event of the term before it.
        for word, step, weight in sorted(members, key=lambda term: (*term[0], term[1])):
            sent = word[:-1] if word and word[-1] == step.inverse() else (*word, step)
            ends = (sent, step.end - 1), (word, step.start - 1)
            table.append(
                [*(places.setdefault(end, len(places)) for end in ends), len(flat), len(flat)]
            )
            weights.append(weight)
        flat += shares
        table[-1][3] = len(flat)
    outputs, use_weights = zip(*flat, strict=True)
    arrays = np.array(table, np.int32), np.array(outputs, np.int32), np.array(use_weights, float)
    return Events(tuple(places), Terms(*arrays, len(places)), np.array(weights, float))
