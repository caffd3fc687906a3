"""`simulate`: a whole simulated record as `Measurements`."""

from __future__ import annotations

import math
from collections.abc import Sequence

from gputdi.algebra.paths import LEFT_LINKS, LINKS
from gputdi.engine.devices import running_on
from gputdi.model.flaws import Flaw
from gputdi.model.instrument import Instrument
from gputdi.model.sources import PAPER_DURATION
from gputdi.records.measurements import Measurements
from gputdi.records.streams import RANGES
from gputdi.simulation.injections import Glitches
from gputdi.simulation.simulator import Simulator, Sources
from gputdi.utils import limits


def simulate(
    duration: float = PAPER_DURATION,
    fs: float = 4.0,
    *,
    instrument: Instrument | None = None,
    source: Sources = None,
    seed: int = 0,
    t0: float = 0.0,
    backend: str | None = None,
    flaws: Sequence[Flaw] = (),
    threads: int | None = None,
    total: bool = False,
    oversample: int | None = None,
    glitches: Glitches = (),
) -> Measurements:
    """Simulate the streams of the six benches.

    Parameters
    ----------
    duration : float
        The length of the record, in seconds.
    fs : float
        The sampling rate in Hz.
    instrument : Instrument, optional
        By default the paper's LISA. Its clocks, its jitter and its modulation noise each add the
        streams that a mission would have for them. `gputdi.model.realistic` turns on all of it.
    source : source, path, or a list of those, optional
        From `gputdi.model`, or a file of LISA GW Response. By default there is only noise.
    seed : int
        The same seed gives the same noise on every back end, whichever other noises are off.
        Another `oversample` gives other noise.
    t0 : float
        The time of the first sample, in seconds on the orbits' time axis.
    backend : {"cuda", "cpu", "numpy"}, optional
        With "cuda" the streams are CuPy arrays.
    flaws : sequence of Flaw
        Gaps, glitches, resets and other flaws to plant. By default there are none.
    threads : int, optional
        The threads to work on, which change no result. By default one for each core.
    total : bool
        Whether to give total frequencies, with their beat notes of megahertz, as a phasemeter does.
        Otherwise the result states its beat notes, as series if the lasers are locked.
    oversample : int, optional
        The physics runs at so many times `fs`, from 1 to 64, before the instrument's anti-alias
        filter. By default 4 with a filter, and 1 without.
    glitches : Glitch, path, or a list of those
        Glitches to add before the locks: `gputdi.model.Glitch`, or a file of LISA Glitch.

    Returns
    -------
    Measurements
        In Hz. Without oversampling the noise is exact up to 0.175 fs, and absent above 0.25 fs.

    Raises
    ------
    InputError
        If the record does not fit in memory; the orbits, the plan or a file do not cover it; or
        settings cannot hold together.
    BackendError
        If the back end cannot run on this machine.

    Examples
    --------
    >>> gputdi.simulate(3600, fs=4, source=gputdi.model.Monochromatic(frequency=0.01)).size
    14400
    >>> lisa = gputdi.model.realistic(gputdi.model.Instrument(), duration=3600)
    >>> gputdi.simulate(3600, instrument=lisa, total=True).metadata["filter_delay"]
    4.5
    """
    simulator = Simulator(
        duration,
        fs,
        instrument or Instrument(),
        source=source,
        seed=seed,
        t0=t0,
        backend=backend,
        flaws=flaws,
        total=total,
        oversample=oversample,
        glitches=glitches,
    )
    shape = len(simulator.rows), len(LINKS), simulator.size
    if simulator.backend != "cuda":
        remedy = "Write it to a file with `gputdi simulate`, which needs little"
        limits.check_memory(8 * math.prod(shape), "this simulation", remedy)
    with running_on(simulator.backend) as kernels:
        table = kernels.xp.empty(shape)
        for start, piece in simulator.pieces(threads):
            table[:, :, start : start + piece.shape[-1]] = piece
        rows = dict(zip(simulator.rows, table, strict=True))
        if "ref_beat_notes" in rows:
            rows["ref_beat_notes"] = rows["ref_beat_notes"][: len(LEFT_LINKS)]
        data = Measurements(
            **rows,
            **simulator.arguments,
            delays=None if RANGES in rows else simulator.instrument.orbits,
            time_correlations=simulator.time_correlations(),
        )
        # A record holds its ranges without wraps, which need not be guessed back here.
        metres = simulator.instrument.ranging_ambiguity
        return data.replace(ranging_ambiguity=metres) if metres else data
