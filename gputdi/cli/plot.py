"""gputdi plot"""

from argparse import Namespace

from gputdi.cli.common import check_figure, save_figure
from gputdi.errors import InputError
from gputdi.io.tdi import read_tdi
from gputdi.plots import sensitivity_plot, spectra_plot


def run(arguments: Namespace) -> None:
    check_figure(arguments.output, arguments.overwrite, arguments.inputs)
    results = [read_tdi(path) for path in arguments.inputs]
    names, sources = arguments.combination or list(results[0]), results[0].metadata.get("sources")
    marked = sources[0]["frequency"] if sources else None
    options = {"segment": arguments.segment, "signal_frequency": marked}
    if not arguments.sensitivity:
        figure = spectra_plot(results, names, theory=not arguments.no_theory, **options)
    elif arguments.no_theory:
        raise InputError("a sensitivity rests on the theory; leave out --no-theory")
    elif len(names) > 1:
        raise InputError(
            f"--sensitivity draws one combination; pick one of {', '.join(names)} with -c"
        )
    else:
        figure = sensitivity_plot(results, names[0], **options)
    save_figure(figure, arguments.output, arguments.overwrite)
    print(f"Wrote {arguments.output}")
    if "noise" not in results[0].metadata and not arguments.no_theory:
        print("  The theory has the paper's noise levels, since the file does not tell its own")
