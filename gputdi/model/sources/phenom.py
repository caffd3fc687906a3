"""IMRPhenomTHM, from the package phenomxpy, as smooth amplitudes and phases.

The model is that of Estelles et al. (arXiv:2012.11923). The package offers only the modes' complex
values. So this reads its inner classes, and the version is pinned.
"""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from gputdi.utils.optional import optional_module

_ORDERS = (2, 2), (2, 1), (3, 3), (4, 4), (5, 5)
# In total masses. From this time on, the model counts an amplitude's argument in the phase.
_END_OF_INSPIRAL = -150.0


# phenomxpy's objects keep the state of their last call, and are shared between threads.
_lock = threading.Lock()


def phenom_thm(
    mass_ratio: float, spin1: float, spin2: float, times: np.ndarray
) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
    """The modes at rising times from the peak, as `BlackHoleBinary` describes its `waveform`."""
    with _lock:
        by_order = _model(mass_ratio, spin1, spin2)
        known = None
        found: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        for degree, order in _ORDERS:
            if (mode := by_order.get(f"{degree}{order}")) is None:  # equal holes have no odd modes
                found[degree, order] = np.zeros(times.size), order / 2 * found[2, 2][1]
                continue
            amplitude = mode.pAmp.imr_amplitude(times, cache=known)
            phase = mode.pPhase.imr_phase(times, cache=known)
            if known is None:
                amplitude = np.abs(amplitude)
                known = _package("phenomt.internals").Cache(
                    imr_22phase=phase, x_insp=mode.pAmp.x_insp
                )
            jump = np.where(times >= _END_OF_INSPIRAL, mode.pPhase.phiCutPNAMP, 0.0)
            offset = mode.pPhase.phoff + order / 2 * mode.pPhase.phiref0
            found[degree, order] = amplitude * np.exp(1j * jump), phase + jump - offset
        return found


@lru_cache(maxsize=16)
def _model(mass_ratio: float, spin1: float, spin2: float) -> Any:
    """The coefficients of each mode, with the phase taken at the peak."""
    model = _package("phenomt.phenomt").IMRPhenomTHM(
        eta=min(mass_ratio / (1 + mass_ratio) ** 2, 0.25),
        s1=[0, 0, spin1],
        s2=[0, 0, spin2],
        mode_array=[list(each) for each in _ORDERS],
        f_min=1e-3,
        tmin=-1e3,
        tref=0.0,
        # Its compiled loops start Numba's threads for a hundred times. On cores that other work
        # shares, those threads wait for each other, and a call takes up to fifty times as long.
        numba_ansatze=False,
    )
    return model.phenT_classes


def check_installed() -> None:
    """Raise the error that names the waveform's package, if that cannot be imported."""
    _package("phenomt.phenomt")


def _package(module: str) -> Any:
    return optional_module(f"phenomxpy.{module}", "a black-hole binary", "phenomxpy==2.0.3")
