"""`L1Stream`: from packets of a record to the parts of its L1 result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from gputdi.algebra.catalogue import ETAS
from gputdi.batch.l1.product import l1_request
from gputdi.batch.live.clocks import RangeTrend
from gputdi.batch.live.packets import Packet, Sequencer
from gputdi.batch.live.progress import Progress
from gputdi.batch.live.recent import Recent
from gputdi.engine.devices import backend_name, fastest_backend
from gputdi.engine.precision import Precision
from gputdi.errors import Fix, InputError
from gputdi.io.orbits import OrbitFiles, as_orbits
from gputdi.io.tdi import open_tdi
from gputdi.model.noise.closure_policy import Closure
from gputdi.model.orbits import Orbits, barycentric
from gputdi.pipeline.assembly import check_inputs, checked_request
from gputdi.pipeline.electronics import ElectronicsDelays
from gputdi.pipeline.plan import check_measurements
from gputdi.records.clock_fit import ClockFit
from gputdi.records.concatenation import concatenate
from gputdi.records.measurements import Measurements
from gputdi.records.metadata import Metadata, metadata_of
from gputdi.records.quality import Event
from gputdi.records.result import TDI
from gputdi.records.tilt import Couplings
from gputdi.utils import defaults, limits
from gputdi.utils.aliases import FilePath
from gputdi.utils.arrays import device_of
from gputdi.utils.checks import flag


class L1Stream:
    """Takes a record to L1 packet by packet, through the stages of `l1_file`.

    The delays, the clocks and the tilt are fitted from the data that have come so far. At the
    default step, a sample is final at most 5 minutes of data after its time. The self-check runs
    once an hour of data, and its findings come with the next part.

    Parameters
    ----------
    orbits : Orbits, path or list of paths, optional
        Orbits, or what `read_orbits` takes. Needed unless the packets carry their own.
    wait : float
        A missing packet becomes a gap once so many seconds of the data after it have come. Until
        then nothing later is final.
    start_from : TDI or path, optional
        An earlier output of the same instrument. Its tilt and its clocks serve until this stream
        has fitted better ones.
    eta : bool
        Whether the parts hold the six eta too.
    ttl : bool, TTLFit, mapping or array
        Subtract tilt-to-length noise and ranging biases: fitted ones, or known as in `l1_file`.
    ttl_span : float, optional
        The newest seconds that a fit of the tilt takes, by default 10,000.
    step : float
        The seconds between the output's samples.
    closure : {"auto", True, False}
        Whether to remove readout noise from the sidebands before clock subtraction.
    order : int
        The order of the Lagrange interpolation, from 1 to 95.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default that of the packets' device.
    electronics_delays : mapping or False, optional
        The seconds by which the beat notes are late, as in `l1_file`.
    precision : {"auto", "mixed", "double"}
        Of a GPU's arithmetic, as in `l1_file`.
    **options : dict
        The options of any stages that you have added (docs/architecture.md).

    Raises
    ------
    InputError
        If an option is out of its limits.

    Examples
    --------
    >>> data, stream = gputdi.read("measurements.h5"), gputdi.L1Stream()
    >>> starts = data.t0 + np.arange(0, 3600, 300)
    >>> parts = [stream.push(data.crop(start, start + 300)) for start in starts]
    >>> tdi = gputdi.concatenate([*parts, stream.close()])
    >>> list(tdi), tdi.fs
    (['X2', 'Y2', 'Z2', 'A2', 'E2', 'T2'], 0.4)
    """

    def __init__(
        self,
        orbits: OrbitFiles | Orbits | None = None,
        *,
        wait: float = defaults.PACKET_WAIT,
        start_from: TDI | FilePath | None = None,
        eta: bool = False,
        ttl: bool | Couplings | None = True,
        ttl_span: float | None = None,
        step: float = defaults.L1_STEP,
        closure: Closure = True,
        order: int = 20,
        backend: str | None = None,
        electronics_delays: ElectronicsDelays = None,
        precision: Precision = "auto",
        **options: Any,
    ) -> None:
        if options.pop("fill", None) is not None:
            raise InputError(
                "a stream cannot fill a gap, whose end it does not know; leave out fill"
            )
        options |= {"ttl": ttl, "ttl_span": ttl_span, "closure": closure}
        self._options = options | {"electronics_delays": electronics_delays, "precision": precision}
        checked_request("X2", order, **self._options)
        if ttl_span is not None:
            limits.LIVE_FIT.checked("a stream's ttl_span", ttl_span)
        self._orbits, self._order, self._eta = orbits, order, flag("eta", eta)
        self._step = limits.DURATION.checked("the step", step)
        self._wait = limits.WAIT.checked("the wait", wait)
        self._backend = backend and fastest_backend(backend)
        self._earlier = _metadata_from(start_from)
        self._running: tuple[Sequencer, Progress] | None = None
        self._late = list[Event]()
        self._is_closed = False

    def push(self, packet: Measurements) -> TDI | None:
        """Take a packet of any length.

        Parameters
        ----------
        packet : Measurements
            Samples of the record, on the grid of the first packet. It is not changed or kept. A
            repeated one changes nothing.

        Returns
        -------
        TDI or None
            The samples that have become final, if any: X2, Y2, Z2, A2, E2 and T2, in Hz and
            barycentric time, on the device of the first packet. It follows the part before without
            a break. Its `events` are those that are new.

        Raises
        ------
        InputError
            If the packet is of another record, or lacks a stream that L1 needs. The stream then
            goes on without it.

        Warns
        -----
        DataWarning
            If the packet comes after its wait, or the stages or the self-check find a fault.
        """
        check_measurements("push", packet)
        if self._is_closed:
            raise InputError("this stream is closed. Start another, from its output")
        with device_of(packet._example):
            rows = Packet.of(packet)
            sequencer, _ = self._running = self._running or self._started(rows, packet.t0, 0)
            sequencer.take(rows)
            self._late += sequencer.too_late(sequencer.samples_of(rows.sampling))
            return self._due()

    def close(self) -> TDI | None:
        """End the stream. Packets that are still missing become gaps.

        Returns
        -------
        TDI or None
            The samples that were not yet final, with the last findings of the self-check.
        """
        was_closed, self._is_closed = self._is_closed, True
        if was_closed or self._running is None:
            return None
        sequencer, progress = self._running
        parts = [part for packet in sequencer.due(is_last=True) for part in progress.take(packet)]
        return self._as_one([*parts, *progress.finish()])

    def _due(self) -> TDI | None:
        assert self._running
        sequencer, progress = self._running
        return self._as_one(part for each in sequencer.due() for part in progress.take(each))

    def _as_one(self, found: Iterable[TDI]) -> TDI | None:
        if not (parts := list(found)):
            return None
        whole = concatenate(parts)
        events = tuple(sorted((*whole.events, *self._late), key=lambda event: event.start))
        self._late = []
        clocks = {"clocks": parts[-1].metadata["clocks"]} if "clocks" in parts[-1].metadata else {}
        return replace(whole, metadata={**whole.metadata, **clocks, "events": events})

    def _started(self, packet: Packet, t0: float, start: int) -> tuple[Sequencer, Progress]:
        """Set up for a record from the stamp `t0`, whose samples are taken from `start` on."""
        metadata, fs = packet.metadata, packet.sampling.fs
        carried = packet.delays if isinstance(packet.delays, Orbits) else metadata.orbits
        if not (given := self._orbits or carried):
            raise InputError("L1 needs orbits", Fix("give them with {}", "orbits"))
        orbits = barycentric(as_orbits(given, "tcb"))
        request = l1_request(metadata, fs, self._step, self._order, self._options)
        if not self._eta:
            named = {k: value for k, value in request.combinations.items() if k not in ETAS}
            request = replace(request, combinations=named)
        recent = Recent(packet, orbits, t0, start)
        probe = recent.probe(packet)
        check_inputs(request, probe)
        if clocks := self._earlier.clocks:
            recent.ranges.clocks.trend = RangeTrend.of_clocks(
                ClockFit.restored(clocks), recent.orbits
            )
        backend = backend_name(self._backend, probe._example)
        progress = Progress(recent, request, backend, self._earlier.ttl)
        return Sequencer(t0, fs, self._wait, start), progress


def _metadata_from(earlier: TDI | FilePath | None) -> Metadata:
    if earlier is None or isinstance(earlier, TDI):
        return Metadata() if earlier is None else metadata_of(earlier)
    with open_tdi(earlier) as tdi:
        return metadata_of(tdi)
