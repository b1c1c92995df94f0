"""The two ways from soundings to beams: solved in one place, or learnt by each station."""

from collections.abc import Mapping
from typing import Protocol

from testbed.analysis.outcome import Outcome
from testbed.control.sounding import Sounder
from testbed.model.arrays import Real
from testbed.model.topology import Direction
from testbed.model.weights import Beams

Plan = Mapping[Direction, Beams]


class Strategy(Protocol):
    """What a controller needs from a method."""

    sounder: Sounder

    def design(self) -> Plan:
        """Return beams that fit the gains, sounding again where the gains have to move."""

    def target_db(self) -> Real:
        """Return each user's SINR target."""

    def observe(self, outcome: Outcome) -> None:
        """Close the loop on one direction's measurement."""

    def has_moved(self, direction: Direction) -> bool:
        """Return whether the measurements show that a sounded channel is out of date."""

    def learning_steps(self, beams: Beams) -> tuple[int, ...]:
        """Return the numbers of the recorded steps in which these very beams were learnt."""
