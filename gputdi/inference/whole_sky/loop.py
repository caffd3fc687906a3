"""The order of the global fit's steps.

Transients go first, the loudest first, since a catalogue of the raw data would lose most binaries.
The catalogue then lowers the noise, in which each merger is sought afresh. Scans and refits go on
until nothing is new and nothing moves. All times are in seconds.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TypeVar

from gputdi.inference.residual import Residual
from gputdi.inference.results.catalogue import Catalogue
from gputdi.inference.sources.base import FALSE_ALARM_RATE
from gputdi.inference.sources.merger.parameters import LIGHT_TIME, TIME
from gputdi.inference.sources.merger.scan import Candidate
from gputdi.inference.sources.merger.search import MASSES_TO_AN_EDGE
from gputdi.inference.whole_sky.sky_model import DAY, LEAST_BEFORE, SkyModel, time_after
from gputdi.inference.whole_sky.transients import Finding, Merger, Refit, Scan, Search
from gputdi.inference.whole_sky.workers import Days, JobRunner, SkyJob
from gputdi.spectra.tapers import SHORTEST_RAMP
from gputdi.utils.aliases import Progress
from gputdi.utils.intervals import meets
from gputdi.utils.progress import no_progress, part_of

# A record is scanned in blocks of about this length.
_BLOCK = 8 * DAY
# A block's data start so much earlier, for the templates of the heaviest mergers.
_BLOCK_LEAD = 3 * DAY
# A merger lies within this time, and so many total masses, of the scan's peak.
_NEAR_SECONDS = 1000.0
_NEAR_MASSES = 100
# If a gap hides it, it may come so much later.
_HIDDEN_FOR = 3 * DAY
# Mergers within this time of each other overlap, and each one's refit may move the other.
_OVERLAP = DAY
# Waveform models differ by up to this share of a signal. What is fainter at its time is its misfit.
_MISFIT_SHARE = 0.05
# Above this SNR a glitch is told from a merger even among the binaries.
_SURE_GLITCH_SNR = 40.0
# Binaries are subtracted in narrow bands, which err at the record's ends. Within this share of it
# the errors of thousands add up to a transient, so only the scans before the catalogue look there.
_END_SHARE = 1e-3
# No scan sees a signal of this SNR.
_UNSEEN_SNR = 4.0
# So many mergers may come at one time. More would be a signal of another kind.
_MOST_AT_ONCE = 2
# No two come within so many total masses, which is about one cycle of the last orbit.
_COINCIDENT_MASSES = 20
# A template has not moved if it changes by less than this in chi squared.
_STILL = 1.0
# A transient shares about one part in 1 mHz times the duration of its power with any binary. So
# the catalogue is made again if transients change by this, times the duration, in chi squared. That
# could move a binary by half a standard error.
_FELT_BY_BINARIES = 0.25 * 1e-3
# Limits for a fit that does not settle: on the rounds, and on a group of mergers' refits in turn.
_MOST_ROUNDS = 5
_MOST_PASSES = 8
# The progress bar's shares after the transients, the catalogue and the rounds.
_SHARES = 0.0, 0.4, 0.7, 1.0

_Result = TypeVar("_Result")
_Span = tuple[float, float]


class Loop:
    """Brings a model of the sky to the joint best fit."""

    def __init__(
        self,
        sky: SkyModel,
        workers: JobRunner,
        find_binaries: Callable[[Residual, Progress], Catalogue],
        progress: Progress,
    ) -> None:
        self._sky = sky
        self._workers = workers
        self._find_binaries = find_binaries
        self._stages = [part_of(progress, *shares) for shares in pairwise(_SHARES)]
        self._progress = self._stages[0]
        self._jobs_done = 0
        self._change = 0.0  # in chi squared: of all transients, since the last catalogue
        self._passed_over: list[_Span] = []  # the times at which no search is to try again
        self._blocks = sky.rest.sampling.blocks(_BLOCK)

    def fit(self) -> bool:
        """Take all the steps, and say whether the fit has settled."""
        sky = self._sky
        self._take_out_transients()
        self._make_catalogue(self._stages[1])
        self._progress, self._jobs_done = self._stages[2], 0
        self._refit(sky.mergers, afresh=True)
        # In the lower noise a faint one may prove a merger, so the next scans meet those again.
        sky.glitches = [
            each
            for each in sky.glitches
            if each.size > _SURE_GLITCH_SNR or meets((each.start, each.stop), self._passed_over)
        ]
        for _ in range(_MOST_ROUNDS):
            sky.measure_noise()
            is_new = self._take_out_transients()
            is_new |= self._set_aside_the_rest()
            has_moved = self._refit(sky.mergers)
            if self._change > _FELT_BY_BINARIES * sky.rest.sampling.duration:
                self._make_catalogue(no_progress)
            elif not (is_new or has_moved):
                return True
        return False

    def fit_without_mergers(self) -> None:
        """Set all transients aside, and make the catalogue."""
        self._set_aside_the_rest()
        self._make_catalogue(self._stages[1])

    def _results(self, wanted: Iterable[SkyJob[_Result]]) -> list[_Result]:
        def finished() -> None:
            # How many jobs will follow is unknown, so the bar slows as it nears the stage's end.
            self._jobs_done += 1
            self._progress(self._jobs_done, self._jobs_done + 2 * len(self._blocks))

        return self._workers.results(wanted, finished)

    def _make_catalogue(self, progress: Progress) -> None:
        searched = self._sky.with_binaries()
        self._sky.put_binaries(self._find_binaries(searched, progress), searched)
        self._sky.measure_noise()
        self._change = 0.0
        sampling = self._sky.rest.sampling
        reach = _END_SHARE * sampling.duration
        ends = [(sampling.start, sampling.start + reach), (sampling.stop - reach, sampling.stop)]
        self._passed_over = ends if len(self._sky.binaries) else []

    def _take_out_transients(self) -> bool:
        """Scan, fit and subtract until no candidate is left. Says whether anything was new."""
        candidates: dict[_Span, Candidate] = {}
        to_scan = self._blocks
        is_new = False
        while True:
            scans = self._results(map(self._scan, to_scan))
            for block, found in zip(to_scan, scans, strict=True):
                candidates.pop(block, None)
                if found and found.false_alarm * len(self._blocks) < FALSE_ALARM_RATE:
                    candidates[block] = found
            if not candidates:
                return is_new

            chosen = _unshadowed(list(candidates.values()))
            changed = [_span_about(each) for each in chosen]
            fresh = [each for each in chosen if not self._passes_for_a_misfit(each)]
            findings = self._results(map(self._search, fresh))
            for candidate, finding in zip(fresh, findings, strict=True):
                is_new |= self._take(finding, candidate)
                if finding.merger:
                    changed.append(self._sky.span_of(finding.merger))
            to_scan = [each for each in self._blocks if meets(self._data_of(each), changed)]

    def _take(self, finding: Finding, candidate: Candidate) -> bool:
        """Add what a search has made of a candidate, and say whether that was anything."""
        sky = self._sky
        merger = finding.merger
        for known in sky.mergers.values():
            if merger and abs(merger.arrival - known.arrival) < _COINCIDENT_MASSES * known.mass:
                self._pass_over_misfit(known, candidate)
                return False
        sky.glitches += finding.glitches
        self._change += finding.change
        false_alarm = candidate.false_alarm * len(self._blocks)
        if merger and self._add(merger._replace(false_alarm=false_alarm)):
            return True
        self._passed_over.append(_near(candidate.time, candidate.mass))
        return bool(finding.glitches)

    def _add(self, merger: Merger) -> bool:
        """Subtract a new merger, and say whether it has stayed."""
        sky = self._sky
        number = sky.put(merger)
        start, _ = sky.span_of(merger)
        others = self._overlapping(number)
        # At once, or else what the fit misses of a long inspiral or of a pair would pass for more.
        if others or start < merger.arrival - 2 * LEAST_BEFORE:
            self._refit([number, *others])
        return number in sky.mergers

    def _refit(self, numbers: Iterable[int], afresh: bool = False) -> bool:
        """Refit mergers, and say whether any moved.

        Those that overlap one that moved are fitted again, which leads to their joint best fit.
        """
        sky = self._sky
        due = list(numbers)
        has_moved = False
        for _ in range(_MOST_PASSES):
            findings = self._results(self._refit_of(sky.mergers[k], afresh) for k in due)
            disturbed = set()
            for number, finding in zip(due, findings, strict=True):
                self._change += finding.change
                if finding.change > _STILL:
                    has_moved = True
                    disturbed.update(self._overlapping(number))
                sky.glitches += finding.glitches
                sky.put(finding.merger, number)
            due, afresh = sorted(disturbed & sky.mergers.keys()), False
            if not due:
                break
        return has_moved

    def _set_aside_the_rest(self) -> bool:
        """Take as glitches the transients that no scan matched, and say whether there were any."""
        sky = self._sky
        known = [(each.start, each.stop) for each in sky.glitches]
        known += [_near(each.arrival, each.mass) for each in sky.mergers.values()]
        known += self._passed_over
        found = sky.rest.with_gaps_at(sky.glitches).found_transients
        new = [each for each in found if not meets((each.start, each.stop), known)]
        sky.glitches += new
        return bool(new)

    def _passes_for_a_misfit(self, candidate: Candidate) -> bool:
        """Pass a candidate over, if it may be what the waveform misses of a merger at its time."""
        times = [_near(candidate.time, candidate.mass)]
        mergers = self._sky.mergers.values()
        at_once = [each for each in mergers if meets(_near(each.arrival, each.mass), times)]
        if not at_once:
            return False
        loudest = max(at_once, key=lambda each: each.snr)
        is_faint = candidate.statistic < (_MISFIT_SHARE * loudest.snr) ** 2
        if is_misfit := is_faint or len(at_once) >= _MOST_AT_ONCE:
            self._pass_over_misfit(loudest, candidate)
        return is_misfit

    def _pass_over_misfit(self, merger: Merger, candidate: Candidate) -> None:
        """Keep scans from all the times at which so large a share of a merger's signal would show.

        Its posterior is held against the data, which widens or refuses it.
        """
        share = math.sqrt(candidate.statistic) / merger.snr
        earliest, latest = _near(merger.arrival, merger.mass)
        start = self._sky.start_of(merger, _UNSEEN_SNR / share, merger.arrival - earliest)
        self._passed_over += [(start, latest), _near(candidate.time, candidate.mass)]

    def _overlapping(self, number: int) -> list[int]:
        mergers = self._sky.mergers
        time = mergers[number].arrival
        return [k for k, x in mergers.items() if k != number and abs(x.arrival - time) < _OVERLAP]

    def _data_of(self, block: _Span) -> _Span:
        return block[0] - _BLOCK_LEAD, block[1] + time_after(0.0)

    def _scan(self, block: _Span) -> Scan:
        days = self._sky.days(self._data_of(block), sum(block) / 2, self._passed_over)
        return Scan(days, block)

    def _search(self, candidate: Candidate) -> Search:
        days = self._sky.days(_span_about(candidate), candidate.time)
        earliest, latest = _near(candidate.time, candidate.mass)
        # An inspiral that a gap cuts off looks like a heavier merger, some time before the gap.
        reach = candidate.time + MASSES_TO_AN_EDGE * candidate.mass + 2 * SHORTEST_RAMP
        if any(earliest < stop < reach for _, stop in _stretches(days)):
            latest += _HIDDEN_FOR
        return Search(days, (earliest - LIGHT_TIME, latest + LIGHT_TIME))

    def _refit_of(self, merger: Merger, afresh: bool) -> Refit:
        days = self._sky.own_days(merger)
        times = merger.modes[:, TIME]
        earliest, _ = _near(times.min() - LIGHT_TIME, merger.mass)
        _, latest = _near(times.max() + LIGHT_TIME, merger.mass)
        # The time of a merger that a gap hides is far less sure, and a search starts from the edge.
        stops = [stop for start, stop in _stretches(days) if start < merger.arrival]
        hidden_for = max(merger.arrival + SHORTEST_RAMP - max(stops, default=math.inf), 0.0)
        return Refit(days, (earliest - 2 * hidden_for, latest + hidden_for), merger, afresh)


def _stretches(days: Days) -> list[_Span]:
    """The times between the gaps."""
    start, fs, _ = days.residual.sampling
    return [(start + first / fs, start + last / fs) for first, last in days.residual.runs]


def _unshadowed(candidates: list[Candidate]) -> list[Candidate]:
    """Those candidates that no louder one can have caused or would disturb, the loudest first."""
    ranked = sorted(candidates, key=lambda each: -each.statistic)
    return [
        candidate
        for rank, candidate in enumerate(ranked)
        if not meets(_span_about(candidate), map(_span_about, ranked[:rank]))
    ]


def _span_about(candidate: Candidate) -> _Span:
    """The days on which a candidate is first fitted."""
    return candidate.time - LEAST_BEFORE, candidate.time + time_after(candidate.mass)


def _near(time: float, mass: float) -> _Span:
    """The times that cannot be told from a merger's, given its time and its total mass."""
    reach = _NEAR_SECONDS + _NEAR_MASSES * mass
    return time - reach, time + reach
