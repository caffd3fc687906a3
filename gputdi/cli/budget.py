"""gputdi budget"""

from argparse import Namespace

import numpy as np

from gputdi.cli.arguments import parse
from gputdi.cli.common import check_figure, save_figure
from gputdi.cli.instrument import described_record, input_files
from gputdi.errors import InputError
from gputdi.inference import NoiseBudget, noise_budget, predict_noise
from gputdi.io.couplings import read_couplings
from gputdi.io.tdi import open_tdi

# The arguments that go with an input, and those that go with a prediction too.
_OF_AN_INPUT = {"input", "ttl_coefficients", "segment", "generation", "zeros"}
_OF_BOTH = {"combination", "output", "overwrite"}
# A prediction has so many frequencies.
_POINTS = 3000
# They begin at so many Hz.
_LOWEST = 1e-4
# They end at this share of the sampling rate.
_HIGHEST = 0.25


def run(arguments: Namespace) -> None:
    """Print a channel's budget, measured or predicted, and draw it if asked to."""
    _check_flags(arguments)
    if arguments.output:
        inputs = [arguments.input, *input_files(arguments)]
        check_figure(arguments.output, arguments.overwrite, inputs)
    budget = _measured(arguments) if arguments.input else _predicted(arguments)
    print(budget)
    if budget.scaled:
        print(
            f"The size of the {budget.scaled} is not known, and was scaled to the data. To predict "
            "it, pass an output of `gputdi process --ttl` with --ttl-coefficients"
        )
    if arguments.output:
        from gputdi.plots import budget_plot

        save_figure(budget_plot(budget), arguments.output, arguments.overwrite)


def _check_flags(arguments: Namespace) -> None:
    """Refuse a flag that would have no effect."""
    defaults = vars(parse(["budget"]))
    given = {name for name, value in vars(arguments).items() if value != defaults[name]} - _OF_BOTH
    if idle := given - _OF_AN_INPUT if arguments.input else given & _OF_AN_INPUT:
        flag = "--" + min(idle).replace("_", "-")
        raise InputError(
            f"{flag} is for a prediction, and an input tells its own; leave out one of them"
            if arguments.input
            else f"{flag} needs an input"
        )


def _measured(arguments: Namespace) -> NoiseBudget:
    known = read_couplings(arguments.ttl_coefficients) if arguments.ttl_coefficients else None
    with open_tdi(arguments.input, generation=arguments.generation, zeros=arguments.zeros) as tdi:
        key = arguments.combination or next(iter(tdi))
        return noise_budget(tdi, key, ttl=known, segment=arguments.segment)


def _predicted(arguments: Namespace) -> NoiseBudget:
    instrument, t0, duration = described_record(arguments)
    highest = _HIGHEST * max(arguments.fs, _LOWEST)
    return predict_noise(
        arguments.combination or "X2",
        np.geomspace(min(_LOWEST, highest / 100), highest, _POINTS),
        instrument,
        fs=arguments.fs,
        order=arguments.order,
        oversample=arguments.oversample,
        time=t0 + duration / 2,
        duration=duration,
        clock=not arguments.no_clock,
        closure=arguments.closure,
        ttl=arguments.ttl,
    )
