"""python -m benchmarks.whole_sky mixed [SEED [FIGURE]]    120 days that this package simulates
python -m benchmarks.whole_sky added DATA TRUTH         a Galaxy's file, with LALSuite's mergers

TRUTH is an .npz file with the binaries' `rows` and their `snr`.
"""

import resource
import sys
import time

import numpy as np

import gputdi
from benchmarks.campaign.trials import sigmas_off
from benchmarks.inference import CHANNELS, DAY
from benchmarks.whole_sky.skies import LEVELS, Truth, drawn_mergers, mixed_sky, with_lalsuites
from gputdi.inference import Catalogue, GlobalFit, Likelihood, find_binaries, global_fit
from gputdi.model import BlackHoleBinary, Sky

_MOST_SIGMAS = 4.0
# The limits on relative errors: of the catalogue's size, a noise level and a merger's own errors.
_CATALOGUE_TOLERANCE = 0.02
_LEVEL_TOLERANCE = 0.05
_ERROR_TOLERANCE = 0.15
# This share of the binaries above this SNR must be found.
_COMPLETE = 0.95
_CLEAR_SNR = 10.0
# A heavy merger's errors are held against the noise of so many seconds about its time.
_SEASON = 12 * DAY


def timed_fit(tdi: gputdi.TDI, band: tuple[float, float] | None) -> GlobalFit:
    start = time.perf_counter()
    sky = global_fit(tdi, band=band)
    own, worker = (
        resource.getrusage(who).ru_maxrss / 1024
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(sky)
    print(f"{time.perf_counter() - start:.0f} s; {own:.0f} MiB, and {worker:.0f} for each worker")
    return sky


def score(sky: GlobalFit, truth: Truth, alone: Catalogue) -> bool:
    """Print how a fit compares with the truth, and with a catalogue made without the transients."""
    are_all_found = (len(sky.mergers), len(sky.glitches)) == (
        len(truth.mergers),
        len(truth.glitches),
    )
    for (start, stop), true_time in zip(sky.glitches, sorted(truth.glitches), strict=False):
        are_all_found &= start < true_time < stop
    print("All transients are found, and no others" if are_all_found else "A transient is wrong")
    left_out = () if truth.knows_phases else ("phase",)
    sigmas = [sigmas_off(*pair, left_out) for pair in zip(sky.mergers, truth.mergers, strict=False)]
    print(f"Each merger's worst parameter is off by {np.round(sigmas, 1)} sigma")

    matches, matches_alone = (each.compare(truth.rows) for each in (sky.binaries, alone))
    low, high = sky.binaries.band
    f = truth.rows[:, 0]
    is_clear = (truth.snrs(sky.binaries) > _CLEAR_SNR) & (f > low) & (f < high)
    complete, complete_alone = (
        is_clear[x.true].sum() / is_clear.sum() for x in (matches, matches_alone)
    )
    print(
        f"{matches.true.size} binaries match, at a purity of {matches.purity:.1%}. Those are "
        f"{complete:.1%} of the {is_clear.sum()} above SNR {_CLEAR_SNR:g}. Without the transients: "
        f"{matches_alone.true.size}, {matches_alone.purity:.1%} and {complete_alone:.1%}"
    )
    is_as_good = abs(matches.true.size / matches_alone.true.size - 1) < _CATALOGUE_TOLERANCE

    are_levels_right = True
    for name, level in LEVELS.items():
        offset, sigma = sky.noise.mean[name] - level, sky.noise.sigma[name]
        print(f"The level {name} is off by {offset / level:.1%}, or {offset / sigma:.1f} sigma")
        are_levels_right &= abs(offset) < min(_LEVEL_TOLERANCE * level, _MOST_SIGMAS * sigma)
    are_mergers_right = are_all_found and max(sigmas) < _MOST_SIGMAS
    return bool(are_mergers_right and is_as_good and complete >= _COMPLETE and are_levels_right)


def actual_over_stated_errors(sky: GlobalFit, rest: gputdi.TDI, time: float) -> np.ndarray:
    """For a heavy merger at this time, the scatter of each parameter over its Fisher error.

    The scatter is that of the linear fit to the residual's noise, shifted through the season.
    """
    source = BlackHoleBinary(
        mass1=8e6, mass2=3e6, distance=20.0, merger_time=time, sky=Sky(1.0, 0.5), inclination=1.0
    )
    days = rest.crop(time - _SEASON / 2, time + _SEASON / 2)
    likelihood = Likelihood(days, CHANNELS, source, psd=lambda f: sky.psd(f, time))._before_search
    view, chart = likelihood.host_view, likelihood.templates.chart(time)
    point = chart.points(likelihood.guessed_values)
    steps = 1e-5 * np.eye(11) * np.where(np.arange(11) == 5, 1e3, 1)
    slopes = np.array(
        [
            np.subtract(
                *(likelihood.templates.dense(view, chart.values(point + x)) for x in (step, -step))
            )
            for step in steps
        ]
    )
    covariance = np.linalg.inv(view.products(slopes).gram.real)
    spectra = np.zeros((11, view.length), complex)
    spectra[:, view.bins] = (slopes.conj() * view.data).sum(axis=1)
    shifts = covariance @ np.fft.fft(spectra).real
    duty = float(view.taper @ view.taper) / view.length
    return np.sqrt((shifts**2).mean(axis=1) / duty / np.diag(covariance))


def seasons(sky: GlobalFit, tdi: gputdi.TDI) -> bool:
    """Whether a heavy merger's errors are right when the foreground is quietest and loudest."""
    rest = sky.residual(tdi)
    times = np.arange(tdi.t0 + _SEASON, tdi.t0 + tdi.size / tdi.fs - _SEASON, DAY)
    # A gap at the merger itself would hide its template.
    times = [each for each in times if not tdi.crop(each - DAY, each + DAY / 4).flags.any()]
    powers = np.array([sky.psd([1.5e-3], each)[0].trace().real for each in times])
    worst = 0.0
    for name, index in ("quiet", powers.argmin()), ("loud", powers.argmax()):
        ratios = actual_over_stated_errors(sky, rest, times[index])
        print(
            f"In the {name} season, at {powers[index] / powers.mean():.2f} of the mean power, "
            f"actual errors are {ratios.min():.2f} to {ratios.max():.2f} of the stated ones"
        )
        worst = max(worst, np.abs(ratios - 1).max())
    return worst < _ERROR_TOLERANCE


def mixed(seed: str = "1", figure: str = "") -> bool:
    tdi, without_transients, truth = mixed_sky(int(seed))
    sky = timed_fit(tdi, band := (5e-4, 8.5e-3))
    if figure:
        gputdi.plots.global_fit_plot(sky, tdi).savefig(figure, dpi=100)
    return score(sky, truth, find_binaries(without_transients, band=band)) & seasons(sky, tdi)


def added(data: str, truth: str) -> bool:
    galaxy = gputdi.read_tdi(data)
    mergers = drawn_mergers(1, galaxy.t0, galaxy.size / galaxy.fs)
    with np.load(truth) as true:
        known = Truth(mergers, [], true["rows"], true["snr"], knows_phases=False)
    sky = timed_fit(tdi := with_lalsuites(galaxy, mergers), band=None)
    return score(sky, known, find_binaries(galaxy)) & seasons(sky, tdi)


if __name__ == "__main__":
    job = {"mixed": mixed, "added": added}[sys.argv[1]]
    sys.exit(0 if job(*sys.argv[2:]) else "a bound was missed")
