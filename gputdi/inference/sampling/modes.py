"""Tells a posterior's separate modes apart, from its samples alone."""

import numpy as np

# Two peaks are one mode if the density between them stays above this share of the lower one's.
_LEAST_SADDLE = 0.2
# A tail starts so many of its mode's widths from the mean.
_FAR = 5.0


def mode_labels(places: np.ndarray, resolution: float) -> np.ndarray:
    """For samples at places (n, axes), the number of each one's mode.

    A mode is reported by its mean and its widths, so a far tail is a mode of its own.
    """
    labels = _peak_labels(places, resolution)
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        offsets = np.abs(places[own] - places[own].mean(axis=0))
        tail = own[(offsets > np.maximum(_FAR * places[own].std(axis=0), resolution)).any(axis=1)]
        if tail.size:
            labels[tail] = labels.max() + 1 + _peak_labels(places[tail], resolution)
    return labels


def _peak_labels(places: np.ndarray, resolution: float) -> np.ndarray:
    """For each sample, a number that stands for its peak of the density.

    The samples are counted in cells of about `resolution`. From the fullest down, each cell joins
    the mode of its fullest neighbour. Where two modes meet at a high saddle, they become one.
    """
    from scipy.spatial import KDTree

    # A narrow mode is then well within one cell.
    offsets = places - np.median(places, axis=0)
    cells, cell_of, counts = np.unique(
        np.round(offsets / resolution), axis=0, return_inverse=True, return_counts=True
    )
    neighbours = KDTree(cells).query_ball_point(cells, r=1, p=np.inf)
    densities = np.array([counts[around].sum() for around in neighbours])
    peak_of = np.full(len(cells), -1)
    for cell in np.argsort(-densities, kind="stable"):
        known = [other for other in neighbours[cell] if peak_of[other] >= 0]
        own = peak_of[max(known, key=densities.__getitem__)] if known else cell
        peak_of[cell] = own
        for peak in set(peak_of[known]) - {own}:
            lower, higher = sorted((own, peak), key=densities.__getitem__)
            if densities[cell] > _LEAST_SADDLE * densities[lower]:
                peak_of[peak_of == lower] = own = higher
    return np.asarray(peak_of[cell_of.ravel()])
