"""Values by link, however users give them."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from gputdi.algebra.paths import LINKS
from gputdi.errors import InputError


class ByLink(Mapping[str, Any]):
    """A mapping that cannot be assigned to, since kernels rely on what was checked."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, link: str) -> Any:
        return self._values[str(link)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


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
