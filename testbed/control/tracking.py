"""Following a room: when a direction is sounded again, and with how little.

A surprise in the closed loop calls for pilots alone, under the gains and the noise that are held.
If the channel has moved, every round sounds from then on, until it has come to rest. If it has not,
something else has changed, and the direction is ranged and measured afresh.
"""

from dataclasses import dataclass

import numpy as np

from testbed.analysis.outcome import Outcome
from testbed.analysis.prediction import predict
from testbed.control.outer_loop import OuterLoop
from testbed.control.rig import Rig
from testbed.control.sounding import Sounder
from testbed.model.arrays import Real
from testbed.model.network import Direction, Sounding

_MOVED_DB = 0.3  # of any user's predicted SINR, under unchanged beams
_SLOW_ROUNDS = 4  # that such a move takes, if a sounding may be a whole round old
_RESTING_ROUNDS = 12  # without such a move
_FOLLOWABLE_DB = 1.5  # in one round. Beyond it, one round's error says nothing of the next


@dataclass(eq=False)
class _Track:
    """One direction's closed loop, and what it has shown of the room."""

    sounding: Sounding
    loop: OuterLoop
    last: Outcome | None = None  # the latest on this sounding
    anchor: Outcome | None = None  # the first since the channel last moved
    rounds: int = 0  # since then
    rounds_before: int = _SLOW_ROUNDS  # that the move before took


class Tracker:
    """Keeps each direction's sounding young, and its closed loop."""

    def __init__(self, rig: Rig, sounder: Sounder) -> None:
        self._rig, self._sounder = rig, sounder
        self._tracks: dict[Direction, _Track] = {}
        self._moved_in: int | None = None  # the round in which the channel was last seen to move

    @property
    def moving(self) -> bool:
        """Whether the channel has moved lately."""
        return self._moved_in is not None and self._rig.round - self._moved_in <= _RESTING_ROUNDS

    def correction_db(self, direction: Direction) -> Real:
        """Return what the closed loop adds to each user's target."""
        return self._track(direction).loop.correction_db

    def observe(self, outcome: Outcome) -> None:
        """Learn from a measurement."""
        assert outcome.prediction is not None
        track = self._track(outcome.beams.direction, outcome.sounding)
        track.loop.update(outcome.readings, outcome.prediction.sinr_db)
        track.last, track.anchor, track.rounds = outcome, track.anchor or outcome, track.rounds + 1
        if track.loop.lost:
            self._sounder.outdate(outcome.sounding)

    def update(self, direction: Direction) -> None:
        """Sound a direction again, as far as the rounds so far call for it."""
        sounder = self._sounder
        if not sounder.is_stale(direction):
            track = self._track(direction)
            surprised = any(each.loop.surprise_db for each in self._tracks.values())
            derived = direction == "downlink" and sounder.downlink_lags
            if not (derived or (track.last and (self.moving or surprised))) or self._follow(track):
                return
        sounder.refresh([direction])

    def _follow(self, track: _Track) -> bool:
        """Sound without ranging, and return whether that is enough."""
        direction = next(way for way, each in self._tracks.items() if each is track)
        if (sounding := self._sounder.follow(direction, self._known_data(direction))) is None:
            return False
        change_db = _change_db(track.last, sounding)
        if track.loop.surprise_db > 2 * change_db:
            return False
        if _change_db(track.anchor, sounding) > _MOVED_DB or track.loop.surprise_db:
            self._moved_in = self._rig.round
            track.anchor, track.rounds, track.rounds_before = None, 0, track.rounds
        track.loop.sounded(keep_correction=change_db < _FOLLOWABLE_DB)
        track.sounding, track.last = sounding, None
        return True

    def _known_data(self, direction: Direction) -> Outcome | None:
        """The uplink's last measurement, where it will do in place of pilots."""
        bench, last = self._rig.bench, self._tracks[direction].last
        if not self.moving or bench.modulation or bench.plan.band.wideband:
            return None
        if direction == "downlink":  # reciprocity makes it the youngest there is
            last = self._tracks["uplink"].last if self._sounder.reciprocal else None
        elif any(max(t.rounds, t.rounds_before) < _SLOW_ROUNDS for t in self._tracks.values()):
            return None
        return last if last and last.beams.status == "met" else None

    def _track(self, direction: Direction, sounding: Sounding | None = None) -> _Track:
        """A sounding that did not come through `_follow` begins a new one."""
        sounding = sounding or self._sounder.latest[direction]
        if direction not in self._tracks or self._tracks[direction].sounding is not sounding:
            self._tracks[direction] = _Track(sounding, OuterLoop(len(self._rig.bench.users)))
        return self._tracks[direction]


def _change_db(then: Outcome | None, now: Sounding) -> float:
    """The most that a user's predicted SINR has changed, under the beams of that time."""
    if then is None or then.prediction is None:
        return 0.0
    now_db = predict(then.bench, now, then.beams).sinr_db
    return float(np.abs(now_db - then.prediction.sinr_db).max())
