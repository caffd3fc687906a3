"""The constants that come off total frequencies, so that the kernels' sums keep their digits."""

from collections.abc import Mapping

import numpy as np

from gputdi.algebra.paths import LINKS, RIGHT_BENCH
from gputdi.backends.interface import Levels
from gputdi.records.beat_notes import LEFT_SENDERS, BeatNotes


def block_levels(
    totals: BeatNotes | None, block: int, modulation: Mapping[str, float] | None
) -> Levels:
    """The kernels' constants for one block. `totals` is None for fluctuations."""
    levels = dict(zip(Levels._fields, np.zeros((len(Levels._fields), 6)), strict=True))
    nominal = np.array([modulation[link] for link in LINKS]) if modulation else None
    if nominal is not None:
        levels["inverse_modulation"] = 1 / nominal[::-1]
    if totals is not None:
        right = list(RIGHT_BENCH)
        # Whole hertz add and subtract exactly.
        sci, ref = np.round(totals.sci[:, block]), np.round(totals.ref[:, block])
        levels["sci"], levels["eta"] = sci, sci.copy()
        levels["ref"][:3], levels["ref"][right] = ref, -ref
        levels["sent"][:3] = -ref[LEFT_SENDERS]
        levels["eta"][:3] -= ref[LEFT_SENDERS]
        levels["eta"][right] += ref
        if nominal is not None:
            levels["sci_sideband"] = nominal[::-1] - nominal
            levels["ref_sideband"][:3] = nominal[right] - nominal[:3]
            levels["ref_sideband"][right] = nominal[:3] - nominal[right]
    return Levels._make(tuple(values.tolist()) for values in levels.values())
