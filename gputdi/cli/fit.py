"""gputdi fit"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gputdi.cli.whole_record import checked_outputs, resumable_run
from gputdi.errors import InputError
from gputdi.inference import global_fit


def run(arguments: Namespace) -> None:
    """Fit the whole sky, and write it with whatever else was asked for."""
    if Path(arguments.output).suffix.lower() in (".csv", ".json"):
        raise InputError("a global fit is written as HDF5; give -o a name in .h5")
    options = {k: getattr(arguments, k) for k in ("sample_above", "chains", "steps", "seed")}
    with resumable_run(arguments, checked_outputs(arguments, ".steps")) as run:
        sky = run.result_of(global_fit, **options)

        def figure() -> Any:
            from gputdi.plots import global_fit_plot

            return global_fit_plot(sky, run.tdi)

        run.write(sky, figure, sky.binaries, sky.binary_posteriors)
        print(f"Fitted {', '.join(run.channels)} on the {run.backend} back end")
        print(f"Wrote {', '.join(run.outputs)}")
        print(sky)
