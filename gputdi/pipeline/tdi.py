"""The stage that forms the combinations, with closure for those that take it."""

from collections.abc import Sequence
from dataclasses import dataclass

from gputdi.algebra.combination import Combination
from gputdi.engine.execute import execute
from gputdi.engine.plan import Plan, Wanted, check_links, make_plan
from gputdi.engine.tiling import tolerance_for
from gputdi.pipeline.stage import Block, Overview

# A combination, and whether closure is applied to it.
Output = tuple[Combination, bool]


@dataclass(frozen=True)
class FormTDI:
    """Closure runs between the engine's two passes, so its outputs have a plan of their own."""

    plans: tuple[Plan, ...]
    places: tuple[tuple[int, int], ...]  # of each output: its plan, and its row there

    @staticmethod
    def planned(
        outputs: Sequence[Output],
        overview: Overview,
        clock: bool,
        order: int,
        judged_by: Sequence[Combination] = (),
    ) -> "FormTDI":
        """The outputs' floors decide which short cuts are taken. With `judged_by` those floors do,
        and the result need only be as good as the exact one, not the same to 1% of the floor.
        """
        data, tables, _ = overview
        values = [value for value, _ in outputs]
        check_links(values, tables, clock)
        wanted = Wanted(clock, order, data.eta is None, data.ref_sideband is not None)
        groups = {
            closed: tuple(dict.fromkeys(value for value, its in outputs if its == closed))
            for _, closed in outputs
        }
        plans, tiled = [], _can_tile(overview, clock)
        for closed, group in groups.items():
            tolerance = (
                tolerance_for(judged_by or group, tables.arms, not judged_by) if tiled else 0.0
            )
            plans.append(make_plan(group, tables, wanted, tolerance, closed))
        places = [(list(groups).index(closed), groups[closed].index(v)) for v, closed in outputs]
        return FormTDI(tuple(plans), tuple(places))

    @property
    def margins(self) -> tuple[int, int]:
        before, after = (max(plan.margins[side] for plan in self.plans) for side in (0, 1))
        return before, after

    @property
    def reach(self) -> tuple[int, int]:
        # With whole tiles in every chunk, their shifts need no extrapolation.
        before, after = (max(p.reach[side] + p.tiles.length for p in self.plans) for side in (0, 1))
        return before, after

    def __call__(self, block: Block, backend: str) -> Block:
        results = [execute(plan, block.data, backend) for plan in self.plans]
        rows = [results[plan][row] for plan, row in self.places]
        # Equal combinations under two names are two arrays all the same.
        repeated = [place in self.places[:number] for number, place in enumerate(self.places)]
        return block._replace(
            rows=[r.copy() if again else r for r, again in zip(rows, repeated, strict=True)]
        )


def _can_tile(overview: Overview, clock: bool) -> bool:
    """Tiles have a smooth Doppler factor that is too rough for totals, and fixed beat notes."""
    if overview.probe.total:
        return clock
    notes = overview.tables.beat_notes
    return not (clock and notes and notes.curves and notes.curves.values.shape[1] > 1)
