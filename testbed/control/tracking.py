"""Following a room: when a direction is sounded again, and with how few steps.

A large innovation in the closed loop calls for pilots alone, under the gains and the noise that are
held. If they show that the channel has moved, every round sounds until it has come to rest. If they
do not, something else has changed, and the direction is sounded in full.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from testbed.analysis.outcome import Outcome
from testbed.bench.trial import ResolvedTrial
from testbed.control.outer_loop import OuterLoop
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.model.arrays import Real
from testbed.model.network import ChannelState, Direction

_MOVED_DB = 0.3  # a move changes some user's predicted SINR by this much, under the same beams
_SLOW_ROUNDS = 4  # if a move takes this many rounds, a sounding may be a whole round old
_RESTING_ROUNDS = 12  # after this many rounds without a move, the room is still
_FOLLOWABLE_DB = 1.5  # after a larger change, one round's error says nothing of the next one's


@dataclass(eq=False)
class _Track:
    """One direction's closed loops, and what they have shown of the room."""

    channel: ChannelState
    loops: dict[str, OuterLoop] = field(default_factory=dict)  # by the trial's name
    innovation_db: float = 0.0  # the largest on this sounding, or 0 if none was significant
    last: Outcome | None = None  # the latest measurement on this sounding
    anchor: Outcome | None = None  # the first measurement since the channel last moved
    rounds: int = 0  # since the channel last moved
    rounds_before: int = _SLOW_ROUNDS  # between the last two moves


class Tracker:
    """Keeps each direction's sounding young, and holds each trial's closed loop."""

    def __init__(self, rig: Rig, sounder: Sounder) -> None:
        self._rig, self._sounder = rig, sounder
        self._tracks: dict[Direction, _Track] = {}
        self._moved_in: int | None = None  # the cycle in which the channel was last seen to move

    @property
    def moving(self) -> bool:
        """Whether the channel has moved lately."""
        return self._moved_in is not None and self._rig.cycle - self._moved_in <= _RESTING_ROUNDS

    def correction_db(self, trial: ResolvedTrial, direction: Direction) -> Real:
        """Return what the closed loop adds to each user's target in a trial."""
        return self._loop(self._track(self._sounder.latest[direction]), trial).correction_db

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        """Learn from the measurements of some trials on one sounding."""
        first = outcomes[0]
        track = self._track(first.link.channel)
        for outcome in outcomes:
            link, readings = outcome.link, outcome.readings
            assert link.prediction is not None
            innovation_db = self._loop(track, link.trial).update(readings, link.prediction.sinr_db)
            track.innovation_db = max(track.innovation_db, innovation_db)
            if any(reading.sinr is None and not reading.off for reading in readings):
                self._sounder.outdate(link.channel)
        track.last, track.anchor, track.rounds = first, track.anchor or first, track.rounds + 1

    def update(self, direction: Direction) -> None:
        """Sound a direction again, as far as the trial and the rounds so far call for it."""
        sounder = self._sounder
        if not sounder.is_stale(direction):
            track = self._track(sounder.latest[direction])
            unsettled = self.moving or any(each.innovation_db for each in self._tracks.values())
            if not (sounder.needs_pilots(direction) or (track.last and unsettled)):
                return
            if self._follow(track):
                return
        sounder.refresh([direction])

    def _follow(self, track: _Track) -> bool:
        """Sound the channel alone, and return whether that explains what was measured."""
        direction = track.channel.direction
        if (channel := self._sounder.follow(direction, self._known_data(direction))) is None:
            return False
        change_db = _change_db(track.last, channel)
        if track.innovation_db > 2 * change_db:
            return False
        if _change_db(track.anchor, channel) > _MOVED_DB or track.innovation_db:
            self._moved_in = self._rig.cycle
            track.anchor, track.rounds, track.rounds_before = None, 0, track.rounds
        for loop in track.loops.values():
            loop.sounded(keep_correction=change_db < _FOLLOWABLE_DB)
        track.channel, track.last, track.innovation_db = channel, None, 0.0
        return True

    def _known_data(self, direction: Direction) -> Outcome | None:
        """Return the uplink's last measurement, if it can take the place of pilots."""
        if not self.moving or self._rig.setup.plan.band.wideband or "uplink" not in self._tracks:
            return None
        if direction == "downlink":
            usable = self._sounder.reciprocal is not None  # it is then the youngest channel known
        else:
            rounds = (max(each.rounds, each.rounds_before) for each in self._tracks.values())
            usable = min(rounds) >= _SLOW_ROUNDS
        last = self._tracks["uplink"].last
        if not usable or last is None or last.link.trial.conditions.modulation:
            return None
        return last if last.link.beams.status == "met" else None

    def _track(self, channel: ChannelState) -> _Track:
        """Return a sounding's track. A sounding that `_follow` did not take begins a new one."""
        track = self._tracks.get(channel.direction)
        if track is None or track.channel is not channel:
            track = self._tracks[channel.direction] = _Track(channel)
        return track

    def _loop(self, track: _Track, trial: ResolvedTrial) -> OuterLoop:
        if trial.name not in track.loops:
            users = len(self._rig.setup.users)
            track.loops[trial.name] = OuterLoop(users, fresh_sounding=track.last is None)
        return track.loops[trial.name]


def _change_db(then: Outcome | None, now: ChannelState) -> float:
    """Return the most that a user's predicted SINR has changed, under the beams of that time."""
    if then is None or then.link.prediction is None:
        return 0.0
    return float(np.abs(then.link.predicted_on(now).sinr_db - then.link.prediction.sinr_db).max())
