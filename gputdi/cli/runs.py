"""What the commands that work through a long record share."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from gputdi.errors import BackendError, InputError
from gputdi.io.couplings import read_couplings, read_json
from gputdi.io.outputs import check_output, partial_path

_SHARED_FLAGS = (
    "order",
    "backend",
    "orbits",
    "closure",
    "precision",
    "ttl_span",
    "start",
    "stop",
    "chunk_size",
    "threads",
    "resume",
    "overwrite",
)


@contextmanager
def run_options(arguments: Namespace, fit_tilt: bool) -> Iterator[dict[str, Any]]:
    """The arguments that `process_file` and `l1_file` have in common."""
    options = {name: getattr(arguments, name) for name in _SHARED_FLAGS}
    options |= calibrations(arguments, fit_tilt)
    try:
        with dask_client(arguments.scheduler) as client, progress_bar() as progress:
            yield options | {"client": client, "progress": progress}
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if partial_path(arguments.output).exists() and not isinstance(error, FileExistsError):
            error.add_note("Repeat the command with --resume to carry on")
        raise


def calibrations(arguments: Namespace, fit_tilt: bool) -> dict[str, Any]:
    """The options for the tilt and the electronics, with the files that the flags name read."""
    known = arguments.ttl_coefficients
    check_output(arguments.output, True, [known, arguments.electronics_delays])
    options: dict[str, Any] = {"ttl": read_couplings(known) if known else fit_tilt}
    if delays := arguments.electronics_delays:
        options["electronics_delays"] = False if delays == "none" else read_json(delays)
    return options


@contextmanager
def progress_bar(unit: str = "samples") -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total) that draws on a terminal, and nowhere else."""
    from tqdm import tqdm

    with tqdm(unit=f" {unit}", unit_scale=True, leave=False, disable=None) as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update


def dask_client(address: str | None) -> AbstractContextManager[Any]:
    """The client of the scheduler at an address, or None without one."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise BackendError(
            '--scheduler needs Dask. Run pip install ".[dask]" in the gputdi source folder'
        ) from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`"
        ) from None
