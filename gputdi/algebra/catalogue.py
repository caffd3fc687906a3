"""Combinations by name, and the one function that accepts every way of writing one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Protocol, TypeAlias, cast

import numpy as np

from gputdi.algebra.combination import (
    Combination,
    from_loop,
    from_paths,
    from_polynomials,
    from_terms,
)
from gputdi.algebra.paths import LINKS, parse_path
from gputdi.algebra.pytdi_bridge import BEAM_STRING, read_beams
from gputdi.errors import InputError


class _HasComponents(Protocol):
    components: Mapping[str, Any]


# A name, a loop or two paths as text; polynomials by link; or PyTDI's combination of eta.
CombinationLike: TypeAlias = str | Combination | Mapping[str, Any] | _HasComponents
# One, several, or a mapping from names of one's own to such.
Combinations: TypeAlias = (
    CombinationLike | Iterable[CombinationLike] | Mapping[Any, CombinationLike]
)

# Each link's eta, as polynomials by link.
ETAS: dict[str, Any] = {f"eta_{link}": {link: [(1.0, [])]} for link in LINKS}
# Takes the series X, Y and Z to A, E and T.
XYZ_TO_AET = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])

# Each entry gives the names of a combination and of its rotations. X and alpha have PyTDI's
# signs, so X2 = -X16_1.
_PATHS = {
    ("E8_1",): ("1<2<3<2>1", "1<3<2<3>1"),
    ("X16_1",): ("1<2<1<3<1<3<1<2<1", "1<3<1<2<1<2<1<3<1"),
    ("U16_3",): ("1<2<1<3<2>1>2>1<3", "1<3<2<1<3<2>1>2>3"),
    ("X1", "Y1", "Z1"): ("1<3<1<2<1", "1<2<1<3<1"),
    ("X2", "Y2", "Z2"): ("1<3<1<2<1<2<1<3<1", "1<2<1<3<1<3<1<2<1"),
    ("alpha1", "beta1", "gamma1"): ("1<2<3<1", "1<3<2<1"),
    ("alpha2", "beta2", "gamma2"): ("1<2<3<1<3<2<1", "1<3<2<1<2<3<1"),
}


@cache
def _named() -> dict[str, Combination]:
    found = {
        name: _from_two_paths(*paths).rotated(turns)
        for names, paths in _PATHS.items()
        for turns, name in enumerate(names)
    }
    for generation in "12":
        x, y, z = (found[channel + generation] for channel in "XYZ")
        found["A" + generation] = (z - x) / math.sqrt(2)
        found["E" + generation] = (x - 2 * y + z) / math.sqrt(6)
        found["T" + generation] = (x + y + z) / math.sqrt(3)
    return {name.lower(): value.named(name) for name, value in found.items()}


def combination(description: CombinationLike, second_path: str | None = None) -> Combination:
    """Make a combination from a name, a loop, two paths, or PyTDI's forms.

    - A name: X, Y, Z, A, E, T, alpha, beta or gamma followed by 1 or 2; E8_1, X16_1, U16_3.
    - A closed loop of 2n links, "1<2<1<3<1>2>1>3>1": its first n links minus the rest walked
      backwards. `i<j` is the delay D_ij and `i>j` the advance that undoes D_ji. Spaces and
      arrows are accepted.
    - Two paths with the same ends, as two arguments or as "1<2<1<3<1 minus 1<3<1<2<1".
    - A PyTDI beam string, "12131 -12131", or a PyTDI combination of eta.
    - Polynomials by link, {"12": [(1.0, []), (-1.0, ["D_13", "D_31"])], ...}.

    Parameters
    ----------
    description : str, mapping, Combination or PyTDI combination
        Any of the forms above.
    second_path : str, optional
        The path to subtract, if `description` is one path.

    Returns
    -------
    Combination
        An immutable value.

    Raises
    ------
    InputError
        If the name is unknown, or the paths are malformed or do not share their ends.

    Examples
    --------
    >>> gputdi.combination("1<2<1<3<1", "1<3<1<2<1").generation
    1.5
    >>> gputdi.combination("U16_3").loop
    '1<2<1<3<2>1>2>1<3<2<1<2>3>1>2>3>1'
    """
    if second_path is not None:
        return _from_two_paths(cast(str, description), second_path)
    if isinstance(description, Combination):
        return description
    if isinstance(description, str):
        return _from_text(description)
    polynomials = getattr(description, "components", description)
    if isinstance(polynomials, Mapping):
        return from_polynomials(polynomials)
    raise InputError(
        f"cannot make a combination from {type(description).__name__}: give a name such as 'X2', "
        "a loop, two paths or polynomials"
    )


def _from_text(text: str) -> Combination:
    if BEAM_STRING.fullmatch(text):
        return from_terms(read_beams(text))
    if len(paths := text.split("minus")) == 2:
        return _from_two_paths(*paths)
    word = text.strip()
    if word.lower() in _named():
        return _named()[word.lower()]
    if not word[:1].isdigit():
        names = ", ".join(str(value) for value in _named().values())
        raise InputError(
            f"unknown combination {text[:80]!r}: use one of {names}, "
            "or a loop such as '1<2<1<3<1>2>1>3>1'"
        )
    loop = parse_path(text)
    if loop[0].start != loop[-1].end:
        raise InputError(
            f"the loop {text!r} is not closed: it starts on spacecraft {loop[0].start} and must "
            f"end there, not on {loop[-1].end}"
        )
    if len(loop) % 2:
        raise InputError(
            f"the loop {text!r} has {len(loop)} links; two equal paths need an even number"
        )
    return _nonzero(from_loop(loop), text)


def _from_two_paths(first_text: str, second_text: str) -> Combination:
    first, second = parse_path(first_text), parse_path(second_text)
    if (first[0].start, first[-1].end) != (second[0].start, second[-1].end):
        raise InputError(
            f"the paths {first_text!r} and {second_text!r} must start on one spacecraft and end "
            "on one spacecraft"
        )
    return _nonzero(from_paths(first, second), f"{first_text} minus {second_text}")


def _nonzero(result: Combination, text: str) -> Combination:
    if result == from_terms([]):
        raise InputError(f"{text!r} is zero: its two paths are the same. Make them differ")
    return result
