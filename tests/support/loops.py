"""Loops as text, handled without gputdi's algebra."""

from functools import cache
from itertools import permutations

from hypothesis import strategies as st

import gputdi

_TURNED = str.maketrans("<>", "><")


def backwards(path):
    return path[::-1].translate(_TURNED)


def started_at(loop, link):
    return loop[2 * link : -1] + loop[: 2 * link + 1]


def two_paths(loop):
    half = len(loop) // 2
    return loop[: half + 1], backwards(loop[half:])


def spellings(loop):
    """Every starting point, direction of reading and naming of the spacecraft."""
    for names in permutations("123"):
        renamed = loop.translate(str.maketrans("123", "".join(names)))
        for text in (renamed, backwards(renamed)):
            yield from (started_at(text, link) for link in range(len(loop) // 2))


@cache
def catalogue(generation, most_links=16):
    sizes = range(8, most_links + 1, 2)
    return [value.loop for links in sizes for value in gputdi.search(links, generation)]


def valid_loops(generation=1.5):
    """Any loop of up to 16 links, in any spelling."""
    classes = st.deferred(lambda: st.sampled_from(catalogue(generation)))
    return classes.flatmap(lambda loop: st.sampled_from(list(spellings(loop))))
