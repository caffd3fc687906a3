"""Fits a glitch to a transient: exponential shapelets in one test mass or one readout.

The view holds the transient's whitened spectrum, as (eigenchannels, bins). Eigenchannels are mixes
of the TDI channels with independent noise. A merger's templates only supply the orbits and the
channels' combinations.
"""

from typing import NamedTuple

import numpy as np

from gputdi.algebra.combination import terms_of
from gputdi.algebra.paths import LINKS
from gputdi.inference.sources.merger.templates import MergerTemplates
from gputdi.inference.views.wide import WideView
from gputdi.model.orbits.span import within_span
from gputdi.model.transfer import transfer

# A glitch decays in one of these times, in seconds.
_DECAYS = np.geomspace(1.0, 8192.0, 27)
# A view must be so many times as long as a decay that is tried in it.
_DECAYS_IN_A_VIEW = 4
# A glitch's acceleration is an impulse through up to so many like low-pass filters.
_MOST_POLES = 4
# Glitches are tried at so many times to a cycle of the view's highest frequency.
_TIMES_A_CYCLE = 6
# This is added to the diagonal of the shapes' correlations, since some shapes are nearly alike.
_RIDGE = 1e-10


class FittedGlitch(NamedTuple):
    """The glitch that fits a transient best."""

    place: str  # such as "the test mass of bench 23"
    time: float  # seconds
    decay: float  # seconds
    gain: float  # in chi squared


def best_glitch(templates: MergerTemplates, view: WideView) -> FittedGlitch:
    """The best fit over all places, decays and times, in a view on the host."""
    start, fs, _ = view.sampling
    places = _whitened_places(templates, view)
    # For each place and bin: the response's power, and its product with the data.
    weights = {place: (np.abs(each) ** 2).sum(axis=0) for place, each in places.items()}
    matched = {place: (each.conj() * view.data).sum(axis=0) for place, each in places.items()}
    decays = _DECAYS[view.sampling.duration > _DECAYS * _DECAYS_IN_A_VIEW]

    best = FittedGlitch(place="", time=start, decay=0.0, gain=0.0)
    for decay in decays.tolist():
        shapes = _shapelets(view.f, decay)
        for place in places:
            gains = _gains_in_time(view, shapes, weights[place], matched[place])
            if gains.max() > best.gain:
                time = start + gains.argmax() / gains.size * view.length / fs
                best = FittedGlitch(place, time, decay, gains.max())
    return best


def _whitened_places(templates: MergerTemplates, view: WideView) -> dict[str, np.ndarray]:
    """The whitened response (eigenchannels, bins) to a glitch in each place, by its name."""
    # The responses are found on the noise table's grid, and `whiten_responses` takes them to bins.
    f = view.table.f
    orbits = templates.orbits
    delays = orbits(within_span(orbits, view.sampling.start)).tolist()
    by_channel = [transfer(terms_of(each), f, delays) for each in templates.combinations.values()]
    # Each link's factor in each channel, as (links, channels, f).
    readouts: np.ndarray = np.stack(by_channel, axis=1)
    # A test mass also shows in the reverse link, a light time later. The links are ordered so that
    # the reverse of each lies at the mirrored place.
    one_light_time = np.exp(-2j * np.pi * np.outer(delays[::-1], f))
    test_masses = readouts + readouts[::-1] * one_light_time[:, None]

    names = [f"the test mass of bench {link}" for link in LINKS]
    names += [f"the readout of link {link}" for link in LINKS]
    responses = view.whiten_responses(np.concatenate([test_masses, readouts]))
    return dict(zip(names, responses, strict=True))


def _shapelets(f: np.ndarray, decay: float) -> np.ndarray:
    """The spectra of a glitch's parts in fractional frequency, as (shapes, f).

    `f` is in Hz and `decay` in seconds. The shapes' scales are arbitrary.
    """
    s = 2j * np.pi * f * decay  # the Laplace variable, in units of the decay rate
    accelerations = (1 + s) ** -np.arange(_MOST_POLES + 1.0)[:, None]
    # An acceleration is integrated to a velocity, and so to a frequency. The last part is a spike
    # of the phase, which is differentiated.
    return np.vstack([accelerations / s, s])


def _gains_in_time(
    view: WideView, shapes: np.ndarray, weights: np.ndarray, matched: np.ndarray
) -> np.ndarray:
    """By how much the best real sum of the shapes lowers chi squared, at each time of its start.

    `shapes` are spectra (shapes, bins). `weights` (bins,) is the power of one place's whitened
    response, and `matched` (bins,) that response's conjugate times the data. The times run evenly
    from the view's start over the length of its transform.
    """
    from scipy.fft import irfft, next_fast_len

    # The gain is the sum of the squared overlaps of the data with orthonormal mixes of the shapes.
    gram = ((shapes.conj() * weights) @ shapes.T).real
    scales = (np.diag(gram) + 1e-300) ** -0.5
    root = np.linalg.cholesky(gram * np.outer(scales, scales) + _RIDGE * np.eye(len(gram)))
    orthonormal_mixes = np.linalg.inv(root) * scales
    spectra = np.zeros((len(shapes), view.bins.stop), complex)
    spectra[:, view.bins] = orthonormal_mixes @ (shapes.conj() * matched)
    size = next_fast_len(_TIMES_A_CYCLE * view.bins.stop, real=True)
    # An inverse transform gives the overlaps at all times. It counts each bin twice, over `size`.
    overlaps = irfft(spectra, size) * (size / 2)
    return np.asarray((overlaps**2).sum(axis=0))
