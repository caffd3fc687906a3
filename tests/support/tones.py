"""An instrument whose noises are sums of tones, so that every stream is known at any time.

Nothing here interpolates or uses gputdi's algebra. Signals are phases, as functions of time, and
frequencies are their derivatives, which a complex step gives to rounding.
"""

import numpy as np

import gputdi
from tests.support import LINKS

FS = 4.0
SCI_BEAT_NOTES = dict(zip(LINKS, (8e6, -12e6, 17e6, -6e6, 19e6, -14e6), strict=True))
REF_BEAT_NOTES = {"12": 10e6, "23": -7e6, "31": 15e6}
MODULATION = dict(zip(LINKS, [2.4e9] * 3 + [2.401e9] * 3, strict=True))
_LASER_OFFSETS = dict(zip(LINKS, (0.0, 9e6, -6e6, 11e6, 17e6, -8e6), strict=True))
_ADJACENT = {"12": "13", "23": "21", "31": "32", "13": "12", "21": "23", "32": "31"}


def tones(seed, size=1.0):
    random = np.random.default_rng(seed)
    f, phases = random.uniform(0.01, 0.25, 4), random.uniform(0, 7, 4)
    return lambda t: size * np.sin(2 * np.pi * np.multiply.outer(t, f) + phases).sum(axis=-1)


def derivative(function, t):
    return function(t + 1e-30j).imag / 1e-30


class Arms:
    """Unequal in every link. With flexing = 1 they change far faster than any orbit's."""

    def __init__(self, flexing=1.0):
        self._flexing = flexing

    def delay(self, link, t):
        k = LINKS.index(link)
        rate = (-1) ** k * (1 + k) * 2e-5
        return 8.3 + 0.071 * k + self._flexing * (rate * t + 1e-9 * (k - 2) * t**2)

    def __call__(self, t):
        return np.array([self.delay(link, t) for link in LINKS])

    def stepped(self, step, t):
        """The time at the far end of a step such as "1<2" or "1>2"."""
        if step[1] == "<":
            return t - self.delay(step[0] + step[2], t)
        later = t
        for _ in range(6):
            later = t + self.delay(step[2] + step[0], later)
        return later

    def shifted(self, path, t):
        for k in range(0, len(path) - 1, 2):
            t = self.stepped(path[k : k + 3], t)
        return t

    def along(self, path, eta, t):
        """The sum of the functions eta[link] along a path."""
        total = 0
        for k in range(0, len(path) - 1, 2):
            here, arrow, there = step = path[k : k + 3]
            then = self.stepped(step, t)
            total = total + (eta[here + there](t) if arrow == "<" else -eta[there + here](then))
            t = then
        return total


def _noises(laser, clock):
    """Lasers and modulation noise by bench, and clocks by spacecraft."""
    lasers = {link: tones([1, int(link)], laser) for link in LINKS}
    modulation = {link: tones([2, int(link)], clock * (link in LINKS[3:])) for link in LINKS}
    return lasers, {name: tones([3, int(name)], clock) for name in "123"}, modulation


def _measurements(phases, arms, size, units, **arguments):
    t = np.arange(size) / FS
    streams = {name: {} for name in ("sci", "tmi", "ref", "sci_sideband", "ref_sideband")}
    for link in LINKS:
        if units == "phase":
            values = phases(link, t)
        else:
            values = derivative(lambda t, link=link: phases(link, t), t)
        for links, row in zip(streams.values(), values, strict=True):
            links[link] = row
    return gputdi.Measurements(
        **streams, fs=FS, delays=arms, units=units, modulation_frequencies=MODULATION, **arguments
    )


def fluctuations(arms, size=1200, units="frequency", laser=1.0, clock=1e-7, bench=1.0, drift=0.0):
    """Beat notes grow by the share `drift` in a second."""
    lasers, clocks, modulation = _noises(laser, clock)
    benches = {link: tones([4, int(link)], bench) for link in LINKS}

    def phases(link, t):
        far, adjacent, sent = link[::-1], _ADJACENT[link], t - arms.delay(link, t)
        q, growth = clocks[link[0]](t), 1 + drift * t.real
        b = REF_BEAT_NOTES[link] if link in REF_BEAT_NOTES else -REF_BEAT_NOTES[adjacent]
        sci = lasers[far](sent) + benches[far](sent) - lasers[link](t) + benches[link](t)
        sci = sci - SCI_BEAT_NOTES[link] * growth * q
        ref = lasers[adjacent](t) - lasers[link](t) - b * growth * q
        own = MODULATION[link] * modulation[link](t)
        received = MODULATION[far] * (clocks[far[0]](sent) - q + modulation[far](sent))
        beside = MODULATION[adjacent] * modulation[adjacent](t)
        return np.array(
            [sci, ref + 2 * benches[link](t), ref, sci + received - own, ref + beside - own]
        )

    growth = 1 + drift * np.arange(size) / FS if drift else 1.0
    sci, ref = ({k: v * growth for k, v in n.items()} for n in (SCI_BEAT_NOTES, REF_BEAT_NOTES))
    return _measurements(phases, arms, size, units, sci_beat_notes=sci, ref_beat_notes=ref)


def totals(arms, size=1200, laser=1.0, clock=1e-10):
    """Total frequencies, each on its own spacecraft's clock, with nothing linearised."""
    lasers, clocks, modulation = _noises(laser, clock)

    def beam(bench, t):
        carrier = _LASER_OFFSETS[bench] * t + lasers[bench](t)
        return carrier, carrier + MODULATION[bench] * (t + modulation[bench](t))

    def phases(link, t):
        sent = t - arms.delay(link, t)
        sent = sent + clocks[link[1]](sent) - clocks[link[0]](t)
        local = np.array(beam(link, t))
        sci, ref = beam(link[::-1], sent) - local, beam(_ADJACENT[link], t) - local
        return np.array([sci[0], ref[0], ref[0], sci[1], ref[1]])

    return _measurements(phases, arms, size, "frequency", total=True)


def white(arms, size=1200, seed=0, **changes):
    """Streams of unit white noise, in which no error of interpolation can hide."""
    noise = np.random.default_rng(seed).standard_normal((len(LINKS), 5, size))
    notes = {"sci_beat_notes": SCI_BEAT_NOTES, "ref_beat_notes": REF_BEAT_NOTES}
    data = _measurements(lambda link, _: noise[LINKS.index(link)], arms, size, "phase", **notes)
    return data.replace(**{"units": "frequency"} | changes)
