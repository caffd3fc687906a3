"""Turns what users pass into contiguous float64 arrays and plain numbers, or says what is wrong."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gputdi.algebra.paths import LINKS
from gputdi.arrays import Array, device_of, namespace, on_device
from gputdi.backends.stencil import MAX_ORDER
from gputdi.errors import InputError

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


def by_link(name: str, values: Any, needed: Sequence[str] = LINKS) -> dict[str, Any]:
    """One value for each needed link, from a mapping, six rows, or one number for all.

    Keys may be "12", 12, or carry a prefix as PyTDI's "d_12" does.
    """
    if isinstance(values, Mapping):
        found = {str(key).rpartition("_")[2]: value for key, value in values.items()}
        if len(found) < len(values) or not found.keys() <= set(LINKS):
            raise InputError(
                f"{name} has the keys {', '.join(map(str, values))}; give each of the links "
                f"{', '.join(LINKS)} once"
            )
        if missing := [link for link in needed if link not in found]:
            raise InputError(f"{name} is missing link {', '.join(missing)}; add it")
        return {link: found[link] for link in needed}
    if isinstance(values, Real) or getattr(values, "ndim", None) == 0:
        return dict.fromkeys(needed, values)
    if hasattr(values, "__len__") and not isinstance(values, str | bytes):
        if len(values) in (6, len(needed)):
            rows = dict(zip(LINKS if len(values) == 6 else needed, values, strict=True))
            return {link: rows[link] for link in needed}
        given = f"shape {values.shape}" if hasattr(values, "shape") else f"{len(values)} entries"
    else:
        given = f"a {type(values).__name__}"
    raise InputError(
        f"{name} must be a mapping by link, or have a row for each link in the order "
        f"{', '.join(needed)}, not {given}"
    )
