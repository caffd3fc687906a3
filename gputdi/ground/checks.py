"""Turns what users pass into contiguous float64 arrays and plain numbers, or says what is wrong."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from gputdi.errors import InputError
from gputdi.ground.arrays import Array, device_of, namespace, on_device

# Far above any use, and well within what the running product of a stencil can hold.
MAX_ORDER = 95
DELAY_DIGITS = "delays to the nanosecond"
TOTAL_DIGITS = "total frequencies of megahertz to the nanohertz"


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if (number := finite_number(name, value)) <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}")
    return number


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")
    return int(value)


def checked_order(order: Any) -> int:
    return whole_number("the order", order, 1, MAX_ORDER)


def real_array(name: str, value: Any, full_precision: str | None = None) -> Array:
    """A contiguous float64 array on the value's own device, copied only if it is not one yet.

    `full_precision` is the reason, if there is one, why a narrower float will not do.
    """
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = value if on_device(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if full_precision and array.dtype.kind == "f" and array.dtype.itemsize < 8:
        raise InputError(
            f"{name} is {array.dtype}, which cannot hold {full_precision}. Keep it in float64 "
            "from its source; converting it now would not bring the digits back"
        )
    with device_of(array):
        return namespace(array).asarray(array, dtype=np.float64, order="C")
