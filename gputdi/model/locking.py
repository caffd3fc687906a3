"""Which laser follows which, and the lasers that result."""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from gputdi.algebra.paths import LEFT_LINKS, LINKS, RIGHT_LINKS
from gputdi.errors import InputError
from gputdi.records.links import by_link

# A scheme's name, or each bench's lock.
Locking: TypeAlias = str | Mapping[str, str]
_Laser = TypeVar("_Laser", bound=Any)

# The other bench of each bench's spacecraft.
ADJACENT = dict(zip((*LEFT_LINKS, *RIGHT_LINKS), (*RIGHT_LINKS, *LEFT_LINKS), strict=True))
_LOCKS = {"c": "cavity", "a": "adjacent", "d": "distant"}
# What each laser is locked to, in link order. In N1 to N6 the primary laser is that of bench 12.
_SCHEMES = {
    "n1": "cadaad",
    "n2": "cadadd",
    "n3": "caaadd",
    "n4": "cddaad",
    "n5": "cddaaa",
    "n6": "caaddd",
    "three": "cccaaa",
    "six": "cccccc",
}
FREE_LASERS = dict.fromkeys(LINKS, "cavity")


def locks_of(locking: Locking | None) -> dict[str, str]:
    """Each bench's lock: "cavity", "adjacent" or "distant". Anything else is an `InputError`."""
    if locking is None:
        return dict(FREE_LASERS)
    if isinstance(locking, str):
        return _named_locks(locking)
    locks = {bench: str(lock).lower() for bench, lock in by_link("locking", locking).items()}
    for bench, lock in locks.items():
        if lock not in _LOCKS.values():
            raise InputError(
                f"laser {bench} cannot be locked to {lock[:40]!r}: use cavity, adjacent or distant"
            )
    for bench in LINKS:
        _chain(locks, bench)
    return locks


def arms_crossed(locks: Mapping[str, str]) -> int:
    """The most arms that a cavity's light crosses on its way into any beat note."""
    return 1 + max(sum(locks[k] == "distant" for k in _chain(locks, bench)) for bench in LINKS)


def primary_of(locks: Mapping[str, str], bench: str) -> str:
    """The bench whose cavity a laser follows."""
    return _chain(locks, bench)[-1]


def steered_lasers(
    locks: Mapping[str, str],
    own: Callable[[str], _Laser],
    arriving: Callable[[_Laser, str], _Laser],
) -> tuple[dict[str, _Laser], dict[str, _Laser]]:
    """Each bench's laser, and the far lasers that the distant locks have needed, by link.

    `own(bench)` is a cavity's laser, or else by how much a laser differs from the light that it is
    locked to. `arriving(laser, link)` is what becomes of the far bench's laser along a link.
    """
    lasers: dict[str, _Laser] = {}
    received: dict[str, _Laser] = {}
    for bench in sorted(LINKS, key=lambda each: len(_chain(locks, each))):
        if locks[bench] == "cavity":
            lasers[bench] = own(bench)
        elif locks[bench] == "adjacent":
            lasers[bench] = lasers[ADJACENT[bench]] + own(bench)
        else:
            received[bench] = arriving(lasers[bench[::-1]], bench)
            lasers[bench] = received[bench] + own(bench)
    return lasers, received


def _named_locks(name: str) -> dict[str, str]:
    match = re.fullmatch(rf"(n[1-6])-({'|'.join(LINKS)})|(three|six)", name.strip().lower())
    if not match:
        raise InputError(
            f"unknown locking {name[:40]!r}: use N1 to N6 with the primary laser, such as 'N1-12'; "
            "'three'; 'six'; or a mapping by bench"
        )
    here, there = tuple(match[2] or "12")
    renamed = str.maketrans("123", here + there + min({*"123"} - {here, there}))
    letters = _SCHEMES[match[1] or match[3]]
    locks = {k.translate(renamed): _LOCKS[each] for k, each in zip(LINKS, letters, strict=True)}
    return {bench: locks[bench] for bench in LINKS}


def _chain(locks: Mapping[str, str], bench: str) -> list[str]:
    """The lasers that one follows, from itself to a cavity's."""
    chain = [bench]
    while (lock := locks[chain[-1]]) != "cavity":
        leader = ADJACENT[chain[-1]] if lock == "adjacent" else chain[-1][::-1]
        if leader in chain:
            loop = " to ".join([*chain[chain.index(leader) :], leader])
            raise InputError(f"the locks make a loop, from {loop}. Put one of those on a cavity")
        chain.append(leader)
    return chain
