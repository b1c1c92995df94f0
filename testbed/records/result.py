"""The content of result.json."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from testbed.model.results import (
    CalibrationHeader,
    CalibrationResult,
    RoundResult,
    RunHeader,
    RunResult,
    RunStatus,
)
from testbed.model.stored import plain
from testbed.records.sealed import FORMAT


class Result(dict[str, Any]):
    """What result.json holds, as a dictionary. `folder` is where the run is, if it was recorded."""

    def __init__(self, content: RunResult | CalibrationResult, folder: Path | None) -> None:
        super().__init__(plain(content))
        self.folder = folder


def build_result(
    header: RunHeader | CalibrationHeader,
    rounds: Sequence[RoundResult],
    status: RunStatus,
    error: str | None = None,
    damaged: Sequence[str] = (),
) -> RunResult | CalibrationResult:
    """Join what ran, the last round's results and every round."""
    last = rounds[-1] if rounds else None
    model = RunResult if isinstance(header, RunHeader) else CalibrationResult
    return model(
        **plain(header),
        **plain({key: why for key, why in (("error", error), ("damaged", damaged)) if why}),
        format=FORMAT,
        status=status,
        uplink=last.uplink if last else None,
        downlink=last.downlink if last else None,
        unheard_links=last.unheard_links if last else [],
        offsets_ppm=last.offsets_ppm if last else {},
        notes=last.notes if last else [],
        rounds_done=len(rounds),
        rounds=list(rounds),
    )
