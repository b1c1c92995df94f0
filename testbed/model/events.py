"""The events that a run publishes as it goes. docs/bus.md describes the fields."""

from typing import Any

from testbed.model.results import DirectionResult
from testbed.model.stored import Float, StoredModel


class Event(StoredModel):
    """An event of any kind. Fields that no model names, such as `run`, are kept."""

    kind: str


class Phase(Event):
    """The start of a stage."""

    kind: str = "phase"
    text: str


class UserSummary(StoredModel):
    """The fields of a `UserResult` that a monitor needs."""

    name: str
    target_db: float | None = None
    predicted_db: float | None = None
    measured_db: float | None = None


class DirectionSummary(StoredModel):
    """The fields of a `DirectionResult` that a monitor needs. The bus promises only these."""

    total_power_dbm: float | None = None
    users: list[UserSummary]


class RoundEvent(Event):
    """A finished round."""

    kind: str = "round"
    round: int
    rounds: int
    uplink: DirectionResult | DirectionSummary
    downlink: DirectionResult | DirectionSummary


class DirectionSignals(StoredModel):
    """The spectra, constellations and link gains of one direction of a round."""

    spectra_dbfs: dict[str, list[Float]]  # by receiver
    constellations: dict[str, tuple[list[float], list[float]]]  # by user: I and Q
    gain_db: dict[str, list[float | None]]  # by user, to each station: SNR at 1 mW


class SignalsEvent(Event):
    """A round's signals, coarsely, for a live view to draw."""

    kind: str = "signals"
    round: int
    stations: list[str]
    spectrum_hz: list[float]
    uplink: DirectionSignals
    downlink: DirectionSignals


class WeightsEvent(Event):
    """A change of weights, with each node's state. No `number` means that the weights ended."""

    kind: str = "weights"
    number: int | None
    states: dict[str, str]


class CaptureLevels(StoredModel):
    """One node's level at each antenna in a capture, and any clipping."""

    level_dbfs: tuple[float, ...] = ()
    clipped: bool = False
    retakes: int = 0


class CaptureEvent(Event):
    """Each node's levels in the captures that were taken under the weights `number`."""

    kind: str = "capture"
    number: int
    nodes: dict[str, CaptureLevels]


class FaultEvent(Event):
    """A failure, after which the radios were told to mute."""

    kind: str = "fault"
    text: str


class EndEvent(Event):
    """The release of the nodes: the run is complete, failed or interrupted."""

    kind: str = "end"
    status: str


class NodeStatus(CaptureLevels):
    """A node's state and its latest capture."""

    board: str = ""
    state: str = ""
    clips: int = 0  # captures that clipped so far, retaken ones included


class Snapshot(Event):
    """A run's present state, for subscribers that join late."""

    kind: str = "snapshot"
    bench: str = ""
    radios: str = ""
    number: int | None = None
    phase: Phase | None = None
    round: RoundEvent | None = None
    fault: FaultEvent | None = None
    nodes: dict[str, NodeStatus] = {}

    def after(self, event: Event) -> "Snapshot":
        """Return the state once `event` has happened."""
        if isinstance(event, Snapshot):
            return event
        # Copy only the fields that were set, so that the others stay off the wire.
        fields = {key: value for key, value in self if key in self.model_fields_set}
        nodes = fields["nodes"] = dict(self.nodes)

        def update(name: str, **changes: Any) -> None:
            nodes[name] = (nodes.get(name) or NodeStatus()).model_copy(update=changes)

        if isinstance(event, Phase | RoundEvent | FaultEvent):
            fields[event.kind] = event
        elif isinstance(event, WeightsEvent):
            fields["number"] = event.number
            if event.number is not None:
                fields.pop("fault", None)
            for name, state in event.states.items():
                update(name, state=state)
        elif isinstance(event, CaptureEvent):
            for name, levels in event.nodes.items():
                update(name, **vars(levels))
                update(name, clips=nodes[name].clips + levels.retakes + levels.clipped)
        return Snapshot(**fields)


EVENTS = {model.model_fields["kind"].default: model for model in Event.__subclasses__()}
