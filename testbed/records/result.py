"""The content of result.json, and what its readers work out from it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from testbed._text import html_table
from testbed.model.arrays import Complex, Real
from testbed.model.network import DIRECTIONS, Direction, Topology
from testbed.model.results import (
    CalibrationHeader,
    CalibrationResult,
    DirectionResult,
    Fault,
    RoundResult,
    RunHeader,
    RunResult,
    RunStatus,
    TrialRecord,
    TrialSettings,
    UserResult,
)
from testbed.model.stored import StoredModel, plain
from testbed.records.sealed import FORMAT

# Type checkers and editors see each record's keys as attributes through these bases.
if TYPE_CHECKING:

    class _RunKeys(RunResult):
        uplink: DirectionResult
        downlink: DirectionResult

    class _TrialKeys(RoundResult):
        trial: TrialRecord

    _RoundKeys: TypeAlias = RoundResult
    _HeaderKeys: TypeAlias = RunHeader
else:
    _RunKeys = _TrialKeys = _RoundKeys = _HeaderKeys = object


class TypedRecord(dict[str, Any]):
    """A record as the dictionary that its file holds. Its keys are also typed attributes."""

    def __init__(self, content: StoredModel) -> None:
        super().__init__(plain(content))
        self._content = content

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(self._content, name)

        def __dir__(self):
            return [*super().__dir__(), *type(self._content).model_fields]


class HeaderRecord(TypedRecord, _HeaderKeys):  # type: ignore[misc]
    """What ran, and on which radios."""

    def __init__(self, content: RunHeader | CalibrationHeader) -> None:
        super().__init__(content)


class RoundRecord(TypedRecord, _RoundKeys):  # type: ignore[misc]
    """One round, as an entry of `rounds` in result.json."""

    def __init__(self, content: RoundResult) -> None:
        super().__init__(content)


class TrialResult(TypedRecord, _TrialKeys):  # type: ignore[misc]
    """The round in which a trial was measured. Its `trial` has the name and the settings."""

    def __init__(self, content: RoundResult) -> None:
        super().__init__(content)


class Result(TypedRecord, _RunKeys):  # type: ignore[misc]
    """What result.json holds. `folder` is where the run is, if it was recorded.

    `uplink` and `downlink` are the last round's, and None if no round has finished. A replay of
    data also has that round's `constellations`: (users, resource elements) by direction.
    """

    def __init__(
        self,
        content: RunResult | CalibrationResult,
        folder: Path | None,
        constellations: Mapping[Direction, Complex] | None = None,
    ) -> None:
        super().__init__(content)
        self.folder, self.constellations = folder, constellations or {}

    def _repr_html_(self) -> str | None:
        if not self.get("uplink"):
            return None
        last = self.rounds[-1]
        header = "Method", "Direction", "User", "Target dB", "Measured dB", "±", "Power dBm", "Miss"
        rows = (
            (method.of(way).designed_by(self.method), way, *_notebook_row(user))
            for method in (last, *last.compared)
            for way in DIRECTIONS
            for user in method.of(way).users
        )
        caption = (
            f"{self.bench}, round {last.round}: {self.radio_kind} radios, "
            f"{describe_converters(self)}, {self.power_units} powers, 95 % intervals."
        )
        return html_table(" Note: ".join([caption, *last.notes]), header, rows)


def _notebook_row(user: UserResult) -> tuple[object, ...]:
    sinr = user.target_db, user.measured_db, user.margin_db
    return user.name, *sinr, user.power_dbm, user.cause or ""


def build_result(
    header: RunHeader | CalibrationHeader,
    rounds: Sequence[RoundResult],
    status: RunStatus,
    error: str | None = None,
    damaged: Sequence[str] = (),
) -> RunResult | CalibrationResult:
    """Join what ran, the last round's results and every round."""
    last = rounds[-1] if rounds else None
    if last and last.trial:  # the settings beside the last round's results have to be its own
        settings = {key: getattr(last.trial, key) for key in TrialSettings.model_fields}
        header = header.model_copy(update=settings)
    model = RunResult if isinstance(header, RunHeader) else CalibrationResult
    return model(
        **plain(header),
        **plain({key: why for key, why in (("error", error), ("damaged", damaged)) if why}),
        format=FORMAT,
        status=status,
        uplink=last.uplink if last else None,
        downlink=last.downlink if last else None,
        compared=last.compared if last else (),
        unheard_links=last.unheard_links if last else [],
        offsets_ppm=last.offsets_ppm if last else {},
        notes=last.notes if last else [],
        rounds_done=len(rounds),
        rounds=list(rounds),
    )


def describe_converters(result: TrialSettings) -> str:
    """Return the stations' bits in words, as "3-bit converters"."""
    if isinstance(result.bits, list):
        return f"converters of {', '.join(map(str, result.bits))} bits"
    return "no quantisation" if result.bits == "inf" else f"{result.bits}-bit converters"


def describe_retakes(result: RunResult | RoundResult | CalibrationResult) -> str:
    """Return the retakes as "uplink 2 clipped, 1 gap; downlink 1 lost", or "" if there are none."""
    if isinstance(result, CalibrationResult):
        counts = {"": Counter(result.retakes)}
    else:
        counts = {f"{way} ": Counter() for way in DIRECTIONS}
        for record in [result] if isinstance(result, RoundResult) else result.rounds:
            for way in DIRECTIONS:
                counts[f"{way} "].update(record.of(way).retakes)
    return "; ".join(
        label + ", ".join(f"{count[fault]} {fault}" for fault in Fault if count[fault])
        for label, count in counts.items()
        if count.total()
    )


def describe_files(result: RunResult | CalibrationResult) -> str:
    """Return how many of the files of all rounds arrived whole, or "" if none was sent."""
    parts = (record.of(way) for record in result.rounds for way in DIRECTIONS)
    wrong = [user.payload_bytes_wrong or 0 for p in parts for user in p.users if user.payload_bytes]
    if not wrong:
        return ""
    whole = f"{wrong.count(0)} of {len(wrong)} arrived whole"
    return f"{whole}, and {sum(wrong):,} bytes in all are wrong" if any(wrong) else whole


def calibration_notes(result: CalibrationResult) -> list[str]:
    """Return notes on what a calibration left out: skipped procedures, and time under bursts."""
    share = f"{100 * result.excluded_share:.1f} %"
    bursts = f"bursts from outside the bench covered {share} of the captures, which is left out."
    return [*result.skipped, bursts] if result.excluded_share else list(result.skipped)


def antenna_power_dbm(record: RoundResult, topology: Topology) -> Real:
    """Return each antenna's downlink power, (cells, the most antennas), with NaN as padding."""
    padded = np.full(topology.antenna_mask.shape, np.nan)
    for row, own in zip(padded, record.downlink.antenna_power_dbm or (), strict=False):
        row[: len(own)] = own
    return padded
