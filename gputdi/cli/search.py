"""gputdi search. Standard output has a combination a line, and nothing else, for pipes."""

import sys
from argparse import Namespace

from gputdi.algebra.search import search


def run(arguments: Namespace) -> None:
    found = search(arguments.links, arguments.generation)
    heading = f"{len(found)} combinations of {arguments.links} links, with their generation"
    if not arguments.rank:
        print(heading, file=sys.stderr)
        for value in found:
            print(f"{value}  {value.generation:g}")
        return
    from gputdi.model import mission, rank

    rankings = rank(
        found,
        arguments.band,
        mission(arguments.mission),
        arguments.rank.replace("-", "_"),
        closure=arguments.closure,
    )
    print(f"{heading}, sensitivity and clock noise in strain per root hertz", file=sys.stderr)
    for value, sensitivity, clock_noise in rankings:
        print(f"{value}  {value.generation:<3g}  {sensitivity:.4e}  {clock_noise:.4e}")
