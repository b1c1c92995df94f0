"""Schemes: the ways from a sounded channel and a trial to the links that go on the air."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from testbed.analysis.link import Link
from testbed.analysis.outcome import Outcome
from testbed.bench.trial import ResolvedTrial
from testbed.control.sounding import Sounder
from testbed.errors import Error
from testbed.model.network import Direction


@dataclass(frozen=True, eq=False)
class Designs:
    """The links of some trials, in the trials' order, and why the other trials have none."""

    links: dict[Direction, list[Link]]
    failures: dict[ResolvedTrial, Error] = field(default_factory=dict)


class Scheme(Protocol):
    """What the controller needs from a way of designing links."""

    sounder: Sounder

    def design(self, trials: Sequence[ResolvedTrial], directions: Sequence[Direction]) -> Designs:
        """Return links that fit the gains and share a sounding, after any sounding that takes."""

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        """Close the loop on the measurements of one direction."""

    def baselines(self, lead: Link, trials: Sequence[ResolvedTrial]) -> list[Link]:
        """Return the links of the baselines among `trials`, to be measured beside a given one."""
        return []

    def explain(self, trial: ResolvedTrial, failure: Error) -> Error:
        """Return the error to report for a trial that could not be designed."""
        return failure
