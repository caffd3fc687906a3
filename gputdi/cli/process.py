"""gputdi process"""

import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gputdi.algebra.catalogue import combination
from gputdi.campaign.run import process_file
from gputdi.cli.common import progress_bar
from gputdi.engine.plan import DEFAULT_COMBINATIONS
from gputdi.errors import BackendError, InputError
from gputdi.io.draft import partial_path


def run(arguments: Namespace) -> None:
    asked = [_labelled(text) for text in arguments.combination or DEFAULT_COMBINATIONS]
    delays = arguments.delays
    try:
        with _client(arguments.scheduler) as client, progress_bar() as progress:
            report = process_file(
                arguments.input,
                arguments.output,
                asked,
                not arguments.no_clock,
                arguments.order,
                arguments.backend,
                orbits=arguments.orbits,
                delays=delays[0] if delays and len(delays) == 1 else delays,
                start=arguments.start,
                stop=arguments.stop,
                downsample=arguments.downsample,
                chunk_size=arguments.chunk_size,
                client=client,
                resume=arguments.resume,
                overwrite=arguments.overwrite,
                progress=progress,
            )
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if partial_path(arguments.output).exists() and not isinstance(error, FileExistsError):
            error.add_note("Repeat the command with --resume to carry on")
        raise
    clock = "left in" if arguments.no_clock else "subtracted"
    print(f"Wrote {', '.join(report.combinations)} to {arguments.output}")
    print(f"  {report.size} samples in Hz, every {1 / report.fs:g} s from t0 = {report.t0:.12g} s")
    print(f"  back end {report.backend}, order {arguments.order}, clock noise {clock}")
    print(f"  {report.wave_convention}")
    print(f"  {report.flagged} samples flagged as NaN because of gaps")
    if report.flagged == report.size:
        print("gputdi: warning: gaps spoil every sample of the output", file=sys.stderr)


def _labelled(text: str) -> Any:
    label, equals, description = text.rpartition("=")
    if equals and not label.strip():
        raise InputError(f"write a label before the = in {text!r}")
    return combination(description).named(label.strip()) if equals else text


def _client(address: str | None) -> AbstractContextManager[Any]:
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
