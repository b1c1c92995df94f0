"""The one loop on a live bench: sound what is stale, design some trials, measure and record."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from testbed.analysis.data import Demodulator
from testbed.analysis.link import Link
from testbed.analysis.outcome import Outcome, Outcomes, round_arrays, round_result
from testbed.analysis.signals import signals_event
from testbed.bench.trial import ResolvedTrial
from testbed.control.frames import frames, read_payload
from testbed.control.gain_control import Levels
from testbed.control.measurement import measure_sinr
from testbed.control.rig import Rig
from testbed.control.schemes import Designs, Scheme
from testbed.control.schemes.central import CentralScheme
from testbed.control.schemes.distributed import DistributedScheme
from testbed.control.sounding import Sounder
from testbed.control.stored_calibration import disagreements
from testbed.control.sync import island_notes
from testbed.errors import Error, InputError, StorageError
from testbed.model.events import RoundEvent
from testbed.model.network import DIRECTIONS, ChannelState, Direction
from testbed.model.results import Fault, RadioLevels, RoundContext, RoundResult


class Controller:
    """Measures trials on open radios. Every call leaves the radios muted."""

    def __init__(self, rig: Rig, own: ResolvedTrial, rounds_asked: int) -> None:
        """`own` is the bench's trial, of which a resumed run has measured some rounds already."""
        self.rig, self._rounds_asked = rig, rounds_asked
        self.round = rig.cycle  # the number of the next round to be recorded
        self._resumed = [own] if self.round > 1 else []
        self._payloads: dict[Path | None, bytes] = {None: b""}
        self.check(own)
        self.scheme = self._new_scheme(own)
        self._last_channels: list[ChannelState] = []
        self._sounded_in_round = self.round

    @property
    def sounder(self) -> Sounder:
        """The holder of the present soundings."""
        return self.scheme.sounder

    def check(self, trial: ResolvedTrial) -> None:
        """Refuse a trial that these nodes cannot measure, and read its payload."""
        if trial.distributed and trial.target_db is None:
            raise InputError(
                "target_db max needs every channel in one place, which the distributed method "
                "never has. Find it with `--method optimal`, and give a target a little under it."
            )
        if trial.conditions.modulation:
            self.rig.nodes.require(3, "--modulation and --payload")
        if (path := trial.conditions.payload) and path not in self._payloads:
            self._payloads[path] = read_payload(path)

    def sound(self, trial: ResolvedTrial) -> None:
        """Synchronise, and sound both directions in full."""
        with self._on_air([trial]):
            self.sounder.trial = trial
            self.sounder.synchronise()
            self.sounder.refresh(DIRECTIONS)

    def design(self, trial: ResolvedTrial) -> dict[Direction, Link]:
        """Sound the directions that need it, and return a trial's links without measuring them."""
        with self._on_air([trial]):
            designs = self.scheme.design([trial], DIRECTIONS)
            if trial in designs.failures:
                raise self.scheme.explain(trial, designs.failures[trial])
        return {direction: links[0] for direction, links in designs.links.items()}

    def measure(
        self, trials: Sequence[ResolvedTrial], given: Mapping[Direction, Link] | None = None
    ) -> dict[ResolvedTrial, RoundResult | Error]:
        """Measure trials that differ only in their methods, on one sounding of each direction.

        Each trial becomes a round, or the error that kept it from being designed. Baselines are
        recorded within the first trial's round. `given` stands in for the first trial's links.
        """
        outcomes: dict[ResolvedTrial, list[Outcome]] = {trial: [] for trial in trials}
        levels: dict[str, Levels] = {}  # each receiver's, before a measurement may move its gain
        designs = Designs({})
        with self._on_air(trials):
            for direction in DIRECTIONS:
                if direction not in designs.links:
                    self._design_into(designs, trials, direction, given)
                receivers = self.rig.setup.receivers(direction)
                levels |= {name: self.rig.gains[name] for name in receivers}
                # The first link's trial may be a variant of the first trial, as `given` allows.
                left = [trial for trial in trials if trial not in designs.failures]
                for trial, outcome in zip(
                    left, self._in_turn(designs.links[direction]), strict=False
                ):
                    outcomes[trial].append(outcome)
        measured = {t: (each[0], each[1]) for t, each in outcomes.items() if len(each) == 2}
        baselines = [both for trial, both in measured.items() if trial.baseline]
        results: dict[ResolvedTrial, RoundResult | Error] = {
            trial: self._commit(levels, both, baselines)
            for trial, both in measured.items()
            if not trial.baseline
        }
        # These come last, since finding a target to offer may move the gains.
        for trial, failure in designs.failures.items():
            with self._on_air([trial]):
                results[trial] = self.scheme.explain(trial, failure)
        if measured:
            self.rig.next_cycle()
        return results

    def _new_scheme(self, trial: ResolvedTrial) -> Scheme:
        self.rig.analyse_at_nodes = trial.distributed
        if trial.distributed:
            return DistributedScheme(self.rig, trial)
        return CentralScheme(self.rig, trial, self._resumed)

    @contextmanager
    def _on_air(self, trials: Sequence[ResolvedTrial]) -> Iterator[None]:
        """Take up the trials' scheme, and let the radios transmit until the block ends."""
        rig, first = self.rig, trials[0]
        if first.distributed != rig.analyse_at_nodes:
            # The two schemes sound different links, so nothing carries over.
            for direction in DIRECTIONS:
                rig.gains.release(direction)
            self.scheme = self._new_scheme(first)
        rig.heading = first.name
        if not first.name and max(self._rounds_asked, self.round) > 1:
            out_of = f" of {self._rounds_asked}" if self.round <= self._rounds_asked else ""
            rig.heading = f"Round {self.round}{out_of}"
        try:
            with rig.on_air():
                yield
        except StorageError:
            self.sounder.forget()  # no later round may rest on a step that was not stored
            raise

    def _design_into(
        self,
        designs: Designs,
        trials: Sequence[ResolvedTrial],
        direction: Direction,
        given: Mapping[Direction, Link] | None,
    ) -> None:
        """Add a direction's links, just before they are measured, while the sounding is young."""
        left = [trial for trial in trials if trial not in designs.failures]
        if given:
            lead = given[direction]
            designs.links[direction] = [lead, *self.scheme.baselines(lead, trials)]
        elif all(trial.baseline for trial in left):
            designs.links[direction] = []
        else:
            # The largest target rests on both channels, and a learnt downlink on its uplink.
            joined = left[0].target_db is None or left[0].distributed
            designed = self.scheme.design(left, DIRECTIONS if joined else [direction])
            designs.links.update(designed.links)
            designs.failures.update(designed.failures)

    def _in_turn(self, links: Sequence[Link]) -> list[Outcome]:
        """Measure links of one direction. Another one leads each time, so drift favours none."""
        if not links:
            return []
        rig, direction = self.rig, links[0].direction
        receivers, first = rig.setup.receivers(direction), (rig.cycle - 1) % len(links)
        outcomes, retakes = {}, {link: Counter[Fault]() for link in links}
        # The first link's round counts the retakes of the sounding, and of the baselines.
        retakes[links[0]] += rig.take_retakes(receivers)
        with rig.stage(direction, f"Measuring the {direction}"):
            for link in (*links[first:], *links[:first]):
                outcomes[link] = self._measure(link)
                retakes[links[0] if link.trial.baseline else link] += rig.take_retakes(receivers)
        own, overloaded = [link for link in links if not link.trial.baseline], set()
        for link in own:
            clipped = {each.receiver for each in outcomes[link].readings if each.clipped}
            retakes[link] += Counter({Fault.CLIPPED: len(clipped)})
            outcomes[link] = replace(outcomes[link], retakes=dict(retakes[link]))
            overloaded |= clipped
        # Phase moves with gain, so the gains stay until every link has had its turn.
        rig.gains.back_off(name for name in receivers if name in overloaded)
        self.scheme.observe([outcomes[link] for link in own])
        rig.meanwhile(lambda: [outcomes[link].result for link in own])
        return [outcomes[link] for link in links]

    def _measure(self, link: Link) -> Outcome:
        """Measure a link's SINR, and send the rest of any file. A baseline sends only one frame."""
        rig, baseline = self.rig, link.trial.baseline
        purpose = f"{link.direction}-compared" if baseline else link.direction
        payload = self._payloads[link.trial.conditions.payload]
        sent, data = frames(rig, link, payload), Demodulator(link, 0 if baseline else len(payload))
        step, readings = measure_sinr(rig, link, *next(sent), purpose)
        assert link.channel.time_s is not None
        channel_age_s = rig.nodes.captured_s - link.channel.time_s
        rig.meanwhile(partial(data.add, step))
        for frame in () if baseline else sent:
            rig.meanwhile(partial(data.add, measure_sinr(rig, link, *frame, purpose)[0]))
        excluded_share = rig.background.excluded_share(rig.setup.receivers(link.direction))
        return Outcome(link, step, readings, data, {}, excluded_share, channel_age_s)

    def _commit(
        self, levels: Mapping[str, Levels], own: Outcomes, baselines: Sequence[Outcomes]
    ) -> RoundResult:
        """Store and publish one trial's round."""
        rig, payload = self.rig, own[0].link.trial.conditions.payload
        result = round_result(self._context(levels, own, baselines), own, *baselines)
        arrays = round_arrays(own, *baselines)
        if rig.writer:
            for outcome in own if payload else ():
                for user, data in zip(rig.setup.users, outcome.data.deliveries, strict=True):
                    place = self.round, outcome.link.direction, user.name
                    rig.writer.add_payload(*place, bytes(data.decoded), Path(payload or "").suffix)
            rig.writer.add_round(result, arrays)
        rig.nodes.publish(signals_event(self.round, rig.setup, arrays))
        rounds = max(self._rounds_asked, self.round)
        rig.nodes.publish(
            RoundEvent(
                round=self.round, rounds=rounds, uplink=result.uplink, downlink=result.downlink
            )
        )
        self.round += 1
        # The next trial on the same sounding neither sounded nor spent this time.
        rig.timing_s.clear()
        self.sounder.has_sounded = False
        return result

    def _context(
        self, levels: Mapping[str, Levels], own: Outcomes, baselines: Sequence[Outcomes]
    ) -> RoundContext:
        rig, reciprocal, trial = self.rig, self.sounder.reciprocal, own[0].link.trial
        channels = [outcome.link.channel for outcome in own]
        renewed = [each.direction for each in channels if each not in self._last_channels]
        if renewed:
            self._last_channels, self._sounded_in_round = channels, self.round
        notes = disagreements(rig, trial, levels, channels)
        by_direction = zip(own, *baselines, strict=True)
        return RoundContext(
            round=self.round,
            trial=trial.record(self._sounded_in_round) if trial.name else None,
            time_s=time.time(),
            sounded=self.sounder.has_sounded,
            sounded_directions=tuple(renewed),
            levels={
                name: RadioLevels(
                    full_scale_dbm=level.full_scale_dbm.tolist(),
                    ceiling_dbm=level.data_ceiling_dbm(trial.conditions.symbols),
                    rx_gain_db=level.rx_gain_db,
                    filter=level.filter if level.filter.name else None,
                )
                for name, level in levels.items()
            },
            timing_s=dict(rig.timing_s),
            reciprocity=reciprocal.used if reciprocal else None,
            calibration_notes=(*notes, *(reciprocal.notes if reciprocal else ())),
            sync_notes=(*island_notes(rig), *self.sounder.notes()),
            # Under added noise, a lower gain costs nothing.
            gain_notes=() if rig.background.adds_noise else tuple(rig.gains.notes(levels)),
            comparison_notes=tuple(o.link.note for way in by_direction for o in way if o.link.note),
            pilots_per_step=rig.setup.distributed.pilots if trial.distributed else None,
        )
