"""A merger's envelopes at fixed times, and the polynomials that stand for its waveform."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gputdi
from gputdi.model import BlackHoleBinary, Sky, mission
from gputdi.model.sources.black_holes import RINGDOWN, Knots, harmonics_of
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.model.sources.phenom import phenom_thm
from gputdi.model.sources.surrogate import IMAGINARY, PHASE, REAL, Surrogate, surrogate_points
from gputdi.templates.mergers import MergerEnvelopes

CHANNELS = ["A2", "E2", "X1"]
UNIT_TIMES = Knots(0.0, 1.0, 40.0, np.inf).between(-3e4, RINGDOWN)


def smooth_waveform(ratio, spin1, spin2, times):
    amplitude = (1 + 0.1j * spin1) * np.exp(-((times / 3e3) ** 2)) / (1 + np.exp(times / 20))
    orbit = (5 + ratio + spin2) * np.arcsinh(times / 50)
    return {(2, 2): (amplitude, 2 * orbit), (3, 3): (amplitude / ratio, 3 * orbit + 1)}


def envelopes_of(name, total_mass, waveform=smooth_waveform):
    """Two binaries of one mass ratio and spins, of which the first is the reference."""
    mass = total_mass * SOLAR_MASS
    first = [0.7 * total_mass, 0.3 * total_mass, 0.5, -0.2, 10.0, 1e6, 1.0, 0.3, 0.8, 0.4, 2.0]
    second = [1.02 * first[0], 1.02 * first[1], 0.5, -0.2, 20.0, 1e6 + 40, 4.0, -0.9, 2.0, 1.4, 5.0]
    values = np.array([first, second])
    surrogate = Surrogate.tangent(waveform, UNIT_TIMES, surrogate_points(values)[0])
    times = 1e6 + np.linspace(-2000 * mass, 600, 41)
    combinations = [gputdi.combination(each) for each in CHANNELS]
    orbits = mission(name).orbits
    return MergerEnvelopes(orbits, combinations, "icrs", times, surrogate, values[0]), values, times


def plain_response(values, name, times):
    """From the strain itself, sampled densely about each time."""
    names = "mass1", "mass2", "spin1", "spin2", "distance", "merger_time"
    angles = dict(zip(("inclination", "polarization", "phase"), values[8:], strict=True))
    source = BlackHoleBinary(
        **dict(zip(names, values, strict=False)),
        **angles,
        sky=Sky(*values[6:8], "icrs"),
        waveform=smooth_waveform,
    )
    step = (times[1] - times[0]) / 400
    t = times[0] + step * np.arange(-4000, 400 * times.size + 4000)
    tdi = gputdi.strain_to_tdi(
        *source.strain(t), source.sky, mission(name).orbits, 1 / step, t[0], CHANNELS
    )
    return np.array([tdi[each][4000::400][: times.size] for each in CHANNELS]).T


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize(("name", "total_mass"), [("lisa", 3e5), ("lisa", 3e6), ("tianqin", 3e6)])
def test_the_envelopes_give_the_plain_response(name, total_mass, backend):
    envelopes, values, times = envelopes_of(name, total_mass)
    parts, _ = envelopes(values, backend)
    found = parts.view(complex).reshape(2, times.size, len(CHANNELS), -1)
    signals = (found * np.exp(1j * envelopes.phase)[:, None]).real.sum(axis=-1)
    for each, signal in zip(values, signals, strict=True):
        expected = plain_response(each, name, times)
        scales = np.abs(expected).max(axis=0)
        np.testing.assert_allclose(signal / scales, expected / scales, rtol=0, atol=1e-4)


@pytest.mark.parametrize("count", [1, 8, 9])
def test_any_number_of_harmonics_fits_the_lanes(count):
    orders = [(degree, m) for degree in (2, 3, 4) for m in range(degree, 0, -1)][:count]

    def waveform(*arguments):
        amplitude, phase = smooth_waveform(*arguments)[2, 2]
        return {(degree, m): (amplitude / degree, m * phase / 2) for degree, m in orders}

    envelopes, values, _ = envelopes_of("lisa", 1e6, waveform)
    expected, found = (envelopes(values, backend)[0] for backend in ("numpy", "cpu"))
    assert found.shape == (2, 41 * len(CHANNELS) * count * 2)
    # Chebyshev nodes stand in for the events to this share.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


def test_threads_may_share_the_waveform():
    times = [UNIT_TIMES[first::7] for first in range(7)] * 10
    expected = [phenom_thm(2.0, 0.5, 0.3, each)[3, 3] for each in times]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda each: phenom_thm(2.0, 0.5, 0.3, each)[3, 3], times))
    finally:
        sys.setswitchinterval(5e-3)
    np.testing.assert_equal(found, expected)


def test_the_envelopes_on_the_device(cupy):
    envelopes, values, _ = envelopes_of("lisa", 3e6)
    # One binary beyond the surrogate's region, and one whose masses are in the wrong order.
    values = np.vstack([values, values, values[0, [1, 0, *range(2, 11)]]])
    values[2, 1] /= 5
    expected, marks = envelopes(values, "numpy")
    np.testing.assert_array_equal(marks, [0, 0, np.nan, 0, -np.inf])
    found = envelopes.on(cupy)(cupy.asarray(values))
    np.testing.assert_allclose(found[0].get(), expected, rtol=0, atol=1e-9 * np.abs(expected).max())
    np.testing.assert_array_equal(found[1].get(), marks)


def test_a_surrogate_follows_the_waveform_across_its_region():
    random = np.random.default_rng(0)
    rows = np.column_stack(
        [random.uniform(2, 4, 500), np.ones(500), *random.uniform([[0.3], [-0.9]], 0.9, (2, 500))]
    )
    times = UNIT_TIMES[UNIT_TIMES > -1000][::3]
    points = surrogate_points(rows)
    surrogate = Surrogate.spanning(None, times, points[5:], 5)
    for (ratio, _, *spins), point in zip(rows[:5], points, strict=False):
        masses = np.array([ratio, 1]) / (1 + ratio) / SOLAR_MASS
        _, amplitude, phase = harmonics_of(None, (*masses, *spins), times, np.inf)
        table = surrogate.splines(point)(times).T
        found = (table[:, REAL] + 1j * table[:, IMAGINARY]) * np.exp(2j * np.pi * table[:, PHASE])
        # So wide a posterior has an SNR of 20 or less, and an error of SNR 0.1 changes nothing.
        errors = np.linalg.norm(found - amplitude * np.exp(1j * phase), axis=1)
        of_22, of_21, *others = errors / np.linalg.norm(amplitude)
        assert max(of_22, *others) < 0.1 / 20
        # The model's 21 harmonic is not smooth in the spins where its amplitude changes sign.
        assert of_21 < 0.01


def test_a_rough_surrogate_can_touch_the_waveform():
    """Its error then grows as the square of the distance, where it grew in proportion."""
    corners = np.random.default_rng(0).uniform([0.2, -1.2, -0.8], [2.5, -0.4, 0.8], (200, 3))
    rough, point = Surrogate.spanning(None, UNIT_TIMES, corners, 2), np.array([1.0, -0.7, 0.2])

    def error(surrogate, step):
        exact = Surrogate.tangent(None, UNIT_TIMES, point + step).splines(point + step)
        return np.abs(surrogate.splines(point + step)(UNIT_TIMES) - exact(UNIT_TIMES)).max()

    for corrected, growth in ((rough.exact_at(point), 2), (rough.touching_at(point), 4)):
        assert error(corrected, 2e-3) / error(corrected, 1e-3) == pytest.approx(growth, rel=0.1)
