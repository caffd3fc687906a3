"""The linear equations that tie the tilt coefficients and ranging biases to X2, Y2 and Z2."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from gputdi.algebra.catalogue import combination
from gputdi.algebra.combination import from_terms, terms_of
from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS, Word
from gputdi.algebra.polynomial import Term
from gputdi.calibration.least_squares import Equations, band_spectra, equations_of
from gputdi.calibration.transients import QUIETEST, find_transients
from gputdi.engine.evaluator import Evaluator
from gputdi.model.orbits import SPEED_OF_LIGHT
from gputdi.records.beat_notes import LEFT_SENDERS
from gputdi.records.delay_table import KnotTable, coarse_delays
from gputdi.records.measurements import (
    Measurements,
    RecordTables,
    dws_of,
    streams_of,
    tables_of,
    with_delay_curves,
)
from gputdi.utils.arrays import Array, device_of, finite_runs, moved, namespace, to_host
from gputdi.utils.intervals import without

CHANNELS = ("X2", "Y2", "Z2")
# A run with fewer frequency bins cannot tell its own noise.
LEAST_BINS = 64
# In seconds. A transient's faint skirts are left out with it.
_SKIRT = 30.0


class _Terms(NamedTuple):
    """The terms of all channels. Both tables have the shape (links, channels, terms)."""

    words: list[Word]
    links: list[int]
    weights: np.ndarray  # zero but for the term's own link and channel
    crossings: np.ndarray  # the weight, times how often the word has that link


def channels_and_eta(
    probe: Measurements, tables: RecordTables, clock: bool, order: int
) -> Evaluator:
    channels = [combination(name) for name in CHANNELS]
    etas = [from_terms([Term(link, (), 1.0)]) for link in LINKS]
    outputs = [(value, False) for value in (*channels, *etas)]
    return Evaluator.planned(outputs, probe, tables, clock, order, channels)


def tilt_scale(data: Measurements) -> float:
    """What a path that grows by 1 m/s does to the science beat note, in the data's units."""
    return -(data.laser_frequency if data.units == "frequency" else 1.0) / SPEED_OF_LIGHT


def shortened(data: Measurements, metres: np.ndarray) -> Measurements:
    """The data with delays that are shorter by `metres`, of shape (6, 1) or (6, knots)."""
    values, step_bits = tables_of(data).delay_table.curves
    with device_of(values):
        samples = moved(metres * (data.fs / SPEED_OF_LIGHT), namespace(values))
        return with_delay_curves(data, KnotTable(values - samples, step_bits))


def equations_in(
    data: Measurements, evaluator: Evaluator, backend: str
) -> Iterator[tuple[float, int, Equations]]:
    """For each run without a gap or a transient: its middle, its samples, and its equations.

    `evaluator` is from `channels_and_eta`.
    """
    channels, eta = np.split(_on_host(evaluator(data, backend)), [len(CHANNELS)])
    present = np.isfinite(channels).sum(axis=1)
    if not (live := present > present.max() / 2).any():
        return
    channels, delay_table = channels[live], tables_of(data).delay_table
    angles = _on_host([v for links in dws_of(data).values() for v in links.values()])
    lasers = _laser_differences(data)
    for rows in (eta, lasers):
        rows[np.isnan(rows)] = 0.0  # within a run, only what no live channel uses can be missing
    # The channels remember their inputs of about four light times ago.
    lag = round(4 * delay_table.light_times.mean() * data.fs)
    past_angles = np.append(np.full(lag, np.nan), angles.sum(axis=0))[: data.size]
    runs = finite_runs(channels.sum(axis=0) + past_angles)
    for start, stop in without(runs, _transients(channels, data)):
        inputs = [row[start - lag : stop - lag] for row in (*angles, *eta, *lasers)]
        f, spectra, redundancy = band_spectra([*inputs, *channels[:, start:stop]], data)
        if f.size < LEAST_BINS:
            continue
        middle = np.array([(start + stop) / 2])
        delays = coarse_delays(delay_table, middle)[:, 0] / data.fs
        of_inputs = spectra[: len(inputs)] * np.exp(2j * np.pi * f * lag / data.fs)
        columns = _columns(f, of_inputs, delays, tilt_scale(data), live)
        equations = equations_of(spectra[len(inputs) :], columns, redundancy)
        yield data.t0 + middle[0] / data.fs, stop - start, equations


def _on_host(rows: list[Array]) -> np.ndarray:
    with device_of(rows[0]):
        return to_host(namespace(rows[0]).stack(rows))


def _laser_differences(data: Measurements) -> np.ndarray:
    """What the sender adds to each left link's eta, to refer its right laser to its left one."""
    if not (ref := streams_of(data).get("ref")):
        return np.zeros((3, data.size))
    refs = _on_host([ref[side[k]] for side in (LEFT_LINKS, RIGHT_LINKS) for k in LEFT_SENDERS])
    return np.asarray((refs[3:] - refs[:3]) / 2)


def _transients(channels: np.ndarray, data: Measurements) -> list[tuple[int, int]]:
    skirt = round(_SKIRT * data.fs)
    quietest = QUIETEST * abs(tilt_scale(data)) * SPEED_OF_LIGHT
    return [
        (start - skirt, stop + skirt)
        for row in channels
        for start, stop, _ in find_transients(row, data.fs, quietest)
    ]


def _columns(
    f: np.ndarray, inputs: np.ndarray, delays: np.ndarray, scale: float, live: np.ndarray
) -> np.ndarray:
    """What a unit of each coupling and bias adds to the live channels, as (30, channels, f).

    `inputs` are the spectra of the 12 angles, the 6 eta and the 3 differences of lasers.
    """
    terms, lags = _terms(), np.exp(-2j * np.pi * np.outer(delays, f))
    phi_and_eta, eta, lasers = np.split(inputs[:, None], [12, 18])
    factors = _factors(terms.words, lags)
    received = _weighted(terms.weights[:, live], factors)
    sent = received * lags[:, None]
    columns = np.empty((5, *received.shape), complex)
    angles = scale * phi_and_eta.reshape(2, 6, 1, -1)
    np.multiply(received, angles, out=columns[:2])
    np.multiply(sent[::-1], angles, out=columns[2:4])
    # A pseudorange that reads too much adds a derivative to all that is delayed along its link.
    delayed = _weighted(terms.crossings[:, live], factors * eta[terms.links, 0])
    delayed[:3] += sent[:3] * lasers
    np.multiply(delayed, -2j * np.pi * f / SPEED_OF_LIGHT, out=columns[4])
    return columns.reshape(30, -1, f.size)


def _factors(words: list[Word], lags: np.ndarray) -> np.ndarray:
    """Each word's delay factor, by products, which are ten times as fast as exponentials."""
    factors = np.ones((len(words), lags.shape[1]), complex)
    for factor, word in zip(factors, words, strict=True):
        if word:
            np.multiply(factors[words.index(word[:-1])], lags[LINKS.index(word[-1].link)], factor)
    return factors


def _weighted(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Multiply complex spectra by a real matrix, in half the operations of a complex product."""
    sums = weights.reshape(-1, len(spectra)) @ spectra.view(float)
    return np.asarray(sums.view(complex).reshape(*weights.shape[:-1], -1))


@cache
def _terms() -> _Terms:
    """The channels' terms, by the length of their words. Each prefix of a word is a word too."""
    found = [(term, k) for k, name in enumerate(CHANNELS) for term in terms_of(combination(name))]
    found.sort(key=lambda each: len(each[0].word))
    weights, crossings = np.zeros((2, len(LINKS), len(CHANNELS), len(found)))
    for number, ((link, word, weight), channel) in enumerate(found):
        weights[LINKS.index(link), channel, number] = weight
        for step in word:
            crossings[LINKS.index(step.link), channel, number] += weight
    links = [LINKS.index(term.link) for term, _ in found]
    return _Terms([term.word for term, _ in found], links, weights, crossings)
