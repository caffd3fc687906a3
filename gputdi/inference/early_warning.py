"""`early_warning`: the mergers that a record shows to be coming."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import XYZ_TO_AET, CombinationLike
from gputdi.errors import InputError
from gputdi.inference.early.posterior import LONGEST_WAIT, MASSES, ROUNDS
from gputdi.inference.early.search import Found, inspirals_in
from gputdi.inference.early.sky import pixel_angles
from gputdi.inference.fisher import Forecast
from gputdi.inference.noise.assumed import AssumedNoise
from gputdi.inference.priors import folded_angles
from gputdi.inference.residual import Residual, usual_keys
from gputdi.inference.results.estimate import Estimate
from gputdi.model.instrument import Instrument
from gputdi.model.orbits import SPEED_OF_LIGHT, Orbits
from gputdi.model.orbits.span import within_span
from gputdi.model.sky import Sky, check_frame, rotation, wave_axes
from gputdi.model.sources.black_holes import LARGEST_MASS_RATIO, LARGEST_SPIN, BlackHoleBinary
from gputdi.model.sources.constants import SOLAR_MASS
from gputdi.records.result import TDI
from gputdi.utils import limits
from gputdi.utils.arrays import moved, on_arrays_device
from gputdi.utils.checks import whole_number
from gputdi.utils.cores import one_blas_thread

_PARAMETERS = "mass1", "mass2", "spin1", "spin2", "merger_time", "longitude", "latitude"
_DAY = 86400.0


@on_arrays_device
def early_warning(
    tdi: TDI,
    combination: CombinationLike | Sequence[CombinationLike] | None = None,
    instrument: Instrument | None = None,
    *,
    days: float = 30.0,
    frame: str = "ecliptic",
    seed: int = 0,
) -> list[Estimate]:
    """Search the newest data for black-hole binaries that will merge within two weeks.

    The search covers total masses from 3e5 to 1e7 solar masses, and mergers from ten minutes after
    the last sample on. It measures the noise with the Galaxy in it, and cuts out glitches. No taper
    weakens the last samples. It runs on the host, and needs the extra "black-holes".

    Parameters
    ----------
    tdi : TDI
        A result in barycentric time, such as that of `l1_file` or `L1Stream`.
    combination : str, or list of str, optional
        A and E, or X, Y and Z, or one channel. By default the first of those that the result holds.
    instrument : Instrument, optional
        The orbits, and the noise that the data correct. The default is the result's own.
    days : float
        How many of the newest days to search, from 1 to 90.
    frame : {"ecliptic", "icrs"}
        Of the samples' longitude and latitude.
    seed : int
        Of the sampler.

    Returns
    -------
    list of Estimate
        One for each merger, the earliest first. Each has samples of "mass1" and "mass2" in solar
        masses, "spin1", "spin2", the barycentric "merger_time" in seconds, "longitude" and
        "latitude", and a `sky_map`. Its `false_alarm` is below 1e-4, and its `source` is a guess
        for `estimate`. The samples come from no chains, so `r_hat` and `effective_samples` are NaN.

    Raises
    ------
    InputError
        If the result is on the spacecraft's clocks, has no orbits, or has no 2,500 s without a gap.

    Examples
    --------
    >>> gputdi.inference.early_warning(gputdi.process(gputdi.simulate(86400, 0.5)))
    []
    """
    seconds = _DAY * limits.SEARCHED_DAYS.checked("days", days)
    check_frame(frame)
    random = np.random.default_rng(whole_number("the seed", seed, 0))
    asked = usual_keys(tdi) if combination is None else combination
    whole = Residual.of(tdi, asked, keeps_transients=True)
    whole.check_barycentric()
    if len(whole.keys) > len(XYZ_TO_AET):
        raise InputError("an early warning takes A and E, or X, Y and Z, or one channel")
    # Only the end of a long file is read.
    residual = whole.crop(whole.sampling.stop - seconds, whole.sampling.stop).on_the_host()
    # Three Michelson channels hold two that see long waves, which are A and E.
    count = len(residual.keys)
    mix = XYZ_TO_AET[:2] if count == len(XYZ_TO_AET) else np.eye(count)
    with one_blas_thread():
        noise = AssumedNoise(residual, instrument)
        found = inspirals_in(residual, noise, mix, random)
    newest = residual.sampling.start + residual.runs[-1][1] / tdi.fs
    coming = (
        each for each in found if each.fit.data.end + np.median(each.fit.samples.waits) > newest
    )
    alerts = [_as_estimate(each, noise.orbits, frame, random, whole.users_xp) for each in coming]
    return sorted(alerts, key=lambda alert: alert.mean["merger_time"])


def _as_estimate(
    found: Found, orbits: Orbits, frame: str, random: np.random.Generator, xp: Any
) -> Estimate:
    fit, end = found.fit, found.fit.data.end
    inspirals = [np.concatenate(pair) for pair in zip(fit.wave.inspiral, fit.samples, strict=True)]
    masses, waits, shapes = inspirals
    pixels = random.choice(found.sky_map.size, masses.size, p=found.sky_map)
    pixels[0] = found.sky_map.argmax()
    travel = wave_axes(*pixel_angles(pixels, random.random((2, pixels.size))))[0]
    x, y, z = -(travel @ rotation("icrs", frame)).T
    # The constellation's speed along the wave counts as a redshift, and so is left in the masses.
    place = orbits.positions(within_span(orbits, end)).mean(axis=0) / SPEED_OF_LIGHT
    times = end + waits - travel @ rotation("icrs", orbits.frame) @ place
    lighter = masses / SOLAR_MASS / (1 + np.exp(shapes[:, 0]))
    columns = (
        masses / SOLAR_MASS - lighter,
        lighter,
        *shapes[:, 1:].T,
        times,
        np.arctan2(y, x) % (2 * np.pi),
        np.arcsin(z),
    )
    best, *rows = np.column_stack(columns)
    flat = folded_angles(np.array(rows), _PARAMETERS, {"longitude": 2 * np.pi}, False)
    samples = flat.reshape(ROUNDS, -1, len(_PARAMETERS))

    def named(values: Any) -> dict[str, Any]:
        return dict(zip(_PARAMETERS, np.asarray(values).tolist(), strict=True))

    sigma, guess = flat.std(axis=0), named(best)
    precision = np.linalg.inv(np.corrcoef(flat.T)) / np.outer(sigma, sigma)
    sky = Sky(guess.pop("longitude"), guess.pop("latitude"), frame)
    spins = -LARGEST_SPIN, LARGEST_SPIN
    limits_of = (
        (MASSES[0] / 2, MASSES[1] / (1 + 1 / LARGEST_MASS_RATIO)),
        (MASSES[0] / (1 + LARGEST_MASS_RATIO), MASSES[1] / 2),
        spins,
        spins,
        (end, end + LONGEST_WAIT),
        (0, 2 * np.pi),
        (-np.pi / 2, np.pi / 2),
    )
    return Estimate(
        samples=moved(samples, xp),
        fisher=Forecast(precision, _PARAMETERS, found.snr),
        acceptance=fit.acceptance,
        best_fit=named(best),
        mean=named(flat.mean(axis=0)),
        sigma=named(sigma),
        r_hat=dict.fromkeys(_PARAMETERS, np.nan),
        effective_samples=dict.fromkeys(_PARAMETERS, np.nan),
        false_alarm=found.false_alarm,
        priors=dict(zip(_PARAMETERS, limits_of, strict=True)),
        source=BlackHoleBinary(sky=sky, **guess),
        epoch=end,
        measured_noise=True,
        log_likelihood=moved(fit.log_likelihood.reshape(ROUNDS, -1), xp),
        orbits=orbits,
        set_aside=found.set_aside,
        sky_map=found.sky_map,
    )
