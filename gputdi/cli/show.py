"""gputdi show"""

from argparse import Namespace

from gputdi.algebra.catalogue import combination
from gputdi.cli.labels import labelled


def run(arguments: Namespace) -> None:
    value = combination(labelled(" ".join(arguments.combination)))
    if arguments.output:
        from gputdi.cli.common import check_figure, save_figure
        from gputdi.plots import space_time_diagram

        check_figure(arguments.output, arguments.overwrite)
        save_figure(space_time_diagram(value), arguments.output, arguments.overwrite)
    print(value.describe(arguments.latex))
