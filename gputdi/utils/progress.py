"""Reports of progress, which are functions of the work done and its total."""

from gputdi.utils.aliases import Progress

# The steps of a bar whose work is counted in shares.
_STEPS = 1000


def no_progress(done: int, total: int) -> None:
    """Stands in for a progress bar."""


def part_of(progress: Progress | None, start: float, stop: float) -> Progress:
    """Reports a step's own progress as the part of the whole between two shares."""
    if progress is None:
        return no_progress

    def report(done: int, total: int) -> None:
        share = start + (stop - start) * done / total
        progress(round(_STEPS * share), _STEPS)

    return report
