"""Lets a class offer a convenience, such as `TDI.write`, whose code lies in a higher layer.

The package's top level provides each service, so the lower layer never imports the higher one.
"""

from collections.abc import Callable
from typing import Any

_loaders: dict[str, Callable[[], Callable[..., Any]]] = {}


def provide(name: str, load: Callable[[], Callable[..., Any]]) -> None:
    """Offer a service. `load` returns its function, and is called only when that is needed."""
    _loaders[name] = load


def is_provided(name: str) -> bool:
    """Whether a service is on offer. A back end offers its own only once it is imported."""
    return name in _loaders


def service(name: str) -> Callable[..., Any]:
    """The function that was provided under this name."""
    return _loaders[name]()
