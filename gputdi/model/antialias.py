"""The phasemeter's anti-alias filter."""

from typing import Any, NamedTuple

import numpy as np

from gputdi.errors import Fix, InputError
from gputdi.utils.arrays import to_host
from gputdi.utils.checks import real_array, whole_number

# The physics runs so many times as fast as the output, if there is a filter. So does LISA
# Instrument's.
USUAL_OVERSAMPLING = 4
_MOST_OVERSAMPLING = 64
_MOST_TAPS = 1 << 14
# In dB. Kaiser's formula holds from the first, and float64 ends near the second.
_ATTENUATIONS = 21.0, 320.0


class KaiserFilter(NamedTuple):
    """A low-pass filter, by its attenuation in dB and the edges of its transition in Hz."""

    attenuation: float
    passband: float
    stopband: float


def checked_antialias(given: Any) -> KaiserFilter | tuple[float, ...] | None:
    """A `KaiserFilter`, or symmetric taps that sum to 1."""
    if given is None:
        return None
    if isinstance(given, list | tuple) and given and str(given[0]).lower() == "kaiser":
        given = given[1:]  # as LISA Instrument writes it
    values = to_host(real_array("antialias", given))
    if values.ndim != 1 or not 0 < values.size <= _MOST_TAPS or not np.isfinite(values).all():
        raise InputError(
            "antialias takes a Kaiser filter's attenuation in dB and its two edges in Hz, or up to "
            f"{_MOST_TAPS} finite taps"
        )
    if np.allclose(values, values[::-1], rtol=0, atol=1e-12 * np.abs(values).max()):
        if not values.sum() > 1e-3 * np.abs(values).sum():
            raise InputError(
                "the taps of antialias must make a low-pass filter, with a sum above 0"
            )
        return tuple((values / values.sum()).tolist())
    if values.size != len(KaiserFilter._fields):
        raise InputError(
            "the taps of antialias must be symmetric, so that all frequencies have one delay"
        )
    kaiser = KaiserFilter(*values.tolist())
    least, most = _ATTENUATIONS
    if not (least <= kaiser.attenuation <= most and 0 < kaiser.passband < kaiser.stopband):
        raise InputError(
            f"a Kaiser filter takes {least:g} to {most:g} dB, and then two rising edges in Hz, "
            f"such as (240, 1.1, 2.9), not {tuple(kaiser)}"
        )
    return kaiser


def checked_oversampling(antialias: Any, given: int | None) -> int:
    """The physics' samples for each of the output, given an instrument's filter."""
    if given is None:
        return 1 if antialias is None else USUAL_OVERSAMPLING
    oversample = whole_number("oversample", given, 1, _MOST_OVERSAMPLING)
    if oversample > 1 and antialias is None:
        raise InputError(
            "oversampling needs an anti-alias filter, or laser noise would fold into the band",
            Fix("give the instrument one with {}", "antialias"),
        )
    return oversample


def described_filter(antialias: Any, rate: float) -> dict[str, Any] | None:
    """An instrument's filter as metadata hold it: its "taps" at the physics' rate "fs" in Hz."""
    from scipy import signal

    if not isinstance(antialias, KaiserFilter):
        return antialias and {"taps": list(antialias), "fs": rate}
    attenuation, passband, stopband = antialias
    if stopband >= rate / 2:
        raise InputError(
            f"the anti-alias filter stops at {stopband:g} Hz, and physics at {rate:g} Hz reaches "
            f"only {rate / 2:g} Hz",
            Fix("lower the edges with {}", "antialias"),
            Fix("raise {}", "oversample"),
        )
    count, beta = signal.kaiserord(attenuation, (stopband - passband) / (rate / 2))
    if count > _MOST_TAPS:
        raise InputError(
            f"the anti-alias filter would need {count} taps, and may have {_MOST_TAPS}",
            Fix("move its edges apart with {}", "antialias"),
        )
    taps = signal.firwin(count, (passband + stopband) / 2, window=("kaiser", beta), fs=rate)
    return {"taps": taps.tolist(), "fs": rate}
