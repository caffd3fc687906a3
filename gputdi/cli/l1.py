"""gputdi l1"""

from argparse import Namespace
from pathlib import Path

from gputdi.batch.l1.product import l1_file
from gputdi.batch.live.follow import follow
from gputdi.cli.runs import calibrations, run_options
from gputdi.cli.summary import described_event, print_summary
from gputdi.errors import InputError
from gputdi.records.result import TDI

_OF_A_STREAM = "wait", "idle", "start_from"
_OF_A_BATCH = "start", "stop", "chunk_size", "threads", "scheduler", "fill_gaps"
_OF_BOTH = "step", "order", "backend", "closure", "precision", "ttl_span"


def run(arguments: Namespace) -> None:
    """Take files, or a folder's files as they appear, to L1."""
    for name in _OF_A_BATCH if arguments.follow else _OF_A_STREAM:
        if getattr(arguments, name) is not None:
            relation = "does not go with" if arguments.follow else "needs"
            raise InputError(f"--{name.replace('_', '-')} {relation} --follow")
    if arguments.follow:
        _follow(arguments)
        return
    if Path(folder := arguments.input[0]).is_dir():
        raise InputError(
            f"{folder} is a folder. List its files, or take them as they come with --follow"
        )
    fill = arguments.fill_gaps
    with run_options(arguments, not arguments.no_ttl) as options:
        report = l1_file(
            arguments.input, arguments.output, step=arguments.step, fill=fill, **options
        )
    print_summary(report, arguments.output, arguments.order, fill)


def _follow(arguments: Namespace) -> None:
    folder, *more = arguments.input
    if more:
        raise InputError("--follow takes one folder, and no list of files")
    given = {name: getattr(arguments, name) for name in (*_OF_BOTH, "wait", "start_from")}
    options = {name: value for name, value in given.items() if value is not None}
    options |= calibrations(arguments, not arguments.no_ttl)
    how = {"idle": arguments.idle, "overwrite": arguments.overwrite, "tell": _print_part}
    try:
        size = follow(folder, arguments.output, arguments.orbits, options, **how)
    except KeyboardInterrupt as error:
        error.add_note("Repeat the command to carry on. Add --idle 2 to complete the output")
        raise
    if not size:
        raise InputError(f"the files in {folder} hold too few data for any output")
    print(f"Wrote {size} samples of X2, Y2, Z2, A2, E2, T2 and eta to {arguments.output}")


def _print_part(part: TDI) -> None:
    count = int(part.flags.sum())
    flagged = f", {count} flagged" * bool(count)
    print(f"Final up to t = {part.t0 + part.size / part.fs:.12g} s: {part.size} samples{flagged}")
    for event in part.events:
        print(f"  {described_event(event)}")
    print(end="", flush=True)
