"""What a user asks of the pipeline, checked."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gputdi.algebra.catalogue import Combinations
from gputdi.algebra.combination import Combination
from gputdi.engine.plan import keyed_combinations
from gputdi.errors import InputError
from gputdi.ground.checks import checked_order, whole_number
from gputdi.ground.limits import DURATION
from gputdi.model.orbits import Orbits
from gputdi.model.spectra import Closure, closure_mode
from gputdi.pipeline.downsampling import LARGEST_FACTOR
from gputdi.records.measurements import Measurements
from gputdi.records.tilt import Couplings, TTLFit, as_fit


@dataclass(frozen=True)
class Request:
    combinations: dict[Any, Combination]
    clock: bool
    order: int
    ttl: TTLFit | bool
    tcb: bool
    closure: str
    factor: Fraction  # input samples for each output sample
    orbits: Orbits | None = None
    ttl_span: float | None = None
    # The combinations proper, if other outputs such as eta keep their laser and clock noise.
    judged_by: tuple[Combination, ...] = ()


def checked_request(
    combinations: Combinations,
    clock: bool,
    order: int,
    ttl: bool | Couplings | None,
    tcb: bool,
    closure: Closure,
    downsample: int,
    ttl_span: float | None = None,
) -> Request:
    keyed, order = keyed_combinations(combinations), checked_order(order)
    if not isinstance(tcb, bool | np.bool_):
        raise InputError(f"tcb is True or False, not {tcb!r}. Orbits go in the argument orbits")
    tilt = bool(ttl) if isinstance(ttl, bool | np.bool_ | None) else as_fit(ttl)
    factor = Fraction(whole_number("downsample", downsample, 1, LARGEST_FACTOR))
    return Request(
        keyed,
        bool(clock),
        order,
        tilt,
        bool(tcb),
        closure_mode(closure),
        factor,
        None,
        None if ttl_span is None else DURATION.checked("the span of the fit", ttl_span),
    )


def check_streams(request: Request, data: Measurements) -> None:
    """One message for all that the options need and the data lack."""
    lacking = []
    if request.ttl and data.dws_phi is None:
        lacking.append(
            "tilt-to-length subtraction (ttl) needs the angular rates dws_phi and dws_eta "
            "(sci_dws_phis and sci_dws_etas in a file of LISA Instrument)"
        )
    if request.tcb and data.time_correlations is None:
        already = ", and these data are in that time already" * (
            data.metadata.get("timescale") == "tcb"
        )
        lacking.append(
            "barycentric time (tcb) needs time_correlations (moc_time_correlations in a file of "
            f"LISA Instrument){already}"
        )
    if lacking:
        raise InputError(f"streams are missing: {'; '.join(lacking)}. Add them, or do without")
    if request.ttl and data.units == "phase":
        raise InputError(
            "tilt-to-length subtraction needs frequency or fractional units, not phase"
        )
