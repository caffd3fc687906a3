"""The probability of each pixel of the sky, for a fitted inspiral.

At a given sky each harmonic has two complex amplitudes, which are integrated out. So are small
changes of the masses, the spins and the wait, which can mimic the turning of the arms.
"""

from dataclasses import replace

import numpy as np

from gputdi.inference.early.likelihood import carriers, integrated
from gputdi.inference.early.posterior import InspiralFit
from gputdi.inference.early.response import Response, polarizations
from gputdi.model.sky import rotation, wave_axes
from gputdi.utils.intervals import pieces_of

# Pixels of 1.8 degrees.
NSIDE = 32
_PIXELS_AT_ONCE = 1024


def sky_map(fit: InspiralFit, values: np.ndarray, response: Response, frame: str) -> np.ndarray:
    """In the nested order of HEALPix, in ICRS. `frame` is that of the orbits."""
    overlaps, gram = _sums(fit, values, response)
    count = overlaps.size // 5
    tensors = polarizations(
        wave_axes(*pixel_angles(np.arange(12 * NSIDE**2))) @ rotation("icrs", frame)
    )
    logs = []
    for start, stop in pieces_of((0, len(tensors)), _PIXELS_AT_ONCE):
        maps = np.einsum("ab,njp->najbp", np.eye(count), tensors[start:stop])
        maps = maps.reshape(stop - start, overlaps.size, -1)
        grams = maps.swapaxes(1, 2) @ gram @ maps
        # Each sky has the prior that gives the SNR, as a prior on the log of the distance would.
        logs.append(integrated(overlaps @ maps, grams, fit.likelihood.variances(grams)))
    probabilities = np.exp(np.concatenate(logs) - np.max(logs))
    return np.asarray(probabilities / probabilities.sum())


def pixel_angles(
    pixels: np.ndarray, within: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The right ascension and the declination in radians, at shares (2, n) across some pixels."""
    from astropy_healpix import healpix_to_lonlat

    dx, dy = (None, None) if within is None else within
    longitude, latitude = healpix_to_lonlat(pixels, NSIDE, dx, dy, "nested")
    return longitude.rad, latitude.rad


def _sums(
    fit: InspiralFit, values: np.ndarray, response: Response
) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes' overlaps and Gram matrix, less what the inspiral's changes could mimic."""
    data, wave = fit.data, fit.wave
    roots = np.sqrt(data.weights * (data.times >= data.end - fit.likelihood.span))
    kept = np.flatnonzero(roots)
    sizes, rest = carriers(
        wave.inspiral, response, data.end - data.times[kept], data.end - wave.anchor
    )
    columns = np.einsum(
        "cht,cjt->hjct", sizes * rest * roots[kept], response.tensors(data.times[kept])
    )
    columns = columns.reshape(wave.amplitudes.size, -1)
    basis = np.vstack([columns.real, -columns.imag])
    signal = wave(data, response)
    changes = np.array(
        [
            width
            * (
                (replace(wave, inspiral=fit.neighbours.picked([k]))(data, response) - signal)
                * roots
            )[:, kept].ravel()
            for k, width in enumerate(fit.widths)
        ]
    )
    measured, gram = (values * roots)[:, kept].ravel(), basis @ basis.T
    root = np.linalg.cholesky(changes @ changes.T + np.eye(len(changes)))
    shared = np.linalg.solve(root, changes @ basis.T)
    explained = np.linalg.solve(root, changes @ measured)
    return basis @ measured - explained @ shared, gram - shared.T @ shared
