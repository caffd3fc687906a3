"""gputdi catalogue"""

from argparse import Namespace
from typing import Any

from gputdi.cli.whole_record import checked_outputs, resumable_run
from gputdi.errors import InputError
from gputdi.inference import Catalogue, find_binaries, read_catalogue


def run(arguments: Namespace) -> None:
    """Find the binaries, and write them with whatever else was asked for."""
    if arguments.truth_epoch is not None and not arguments.truth:
        raise InputError("--truth-epoch is the epoch of a list of true binaries; give --truth too")
    outputs = checked_outputs(arguments, ".bands", [arguments.truth])
    truth = arguments.truth and _truth(arguments)
    with resumable_run(arguments, outputs) as run:
        found = run.result_of(find_binaries)

        def figure() -> Any:
            from gputdi.plots import catalogue_plot

            return catalogue_plot(found, run.tdi, run.channels[0])

        run.write(found, figure, found, posteriors={})
        print(f"Searched {', '.join(run.channels)} on the {run.backend} back end")
        _print_summary(found, arguments.output)
        if arguments.truth:
            _print_matches(found, truth)


def _truth(arguments: Namespace) -> Catalogue:
    path, epoch = arguments.truth, arguments.truth_epoch
    try:
        return read_catalogue(path, None, arguments.least_amplitude, epoch=epoch)
    except InputError as error:
        # The command's flags for the list begin with --truth.
        fixes = (fix._replace(option=f"truth_{fix.option}") for fix in error.fixes)
        raise InputError(error.cause, *fixes) from None


def _print_matches(found: Catalogue, truth: Catalogue) -> None:
    matches = found.compare(truth)
    print(f"  {matches.found.size} match a true binary: a purity of {matches.purity:.1%}")
    print(f"  The true binaries' epoch is t = {truth.epoch:.12g} s")


def _print_summary(found: Catalogue, output: str) -> None:
    columns = found.columns()
    low, high = found.band or (0, 0)
    print(f"Wrote {len(found)} binaries from {1e3 * low:.4g} to {1e3 * high:.4g} mHz to {output}")
    print(f"  {columns['blended'].sum()} are blends and {columns['faint'].sum()} are faint")
    if found.set_aside:
        print(f"  {len(found.set_aside)} transient(s) were taken as gaps")
    print(
        f"  Frequencies and phases are those at t = {found.epoch:.12g} s, and the sky is ecliptic"
    )
