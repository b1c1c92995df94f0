"""The content of result.json, and what its readers work out from it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed.model.arrays import Real
from testbed.model.network import DIRECTIONS, Topology
from testbed.model.results import (
    CalibrationHeader,
    CalibrationResult,
    Fault,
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


def describe_retakes(result: RunResult | RoundResult | CalibrationResult) -> str:
    """Return the retakes as "uplink 2 clipped, 1 gap; downlink 1 lost", or "" if there are none."""
    if isinstance(result, CalibrationResult):
        counts = {"": Counter(result.retakes)}
    else:
        counts = {f"{way} ": Counter() for way in DIRECTIONS}
        for record in result.rounds if isinstance(result, RunResult) else [result]:
            for way in DIRECTIONS:
                counts[f"{way} "].update(record.of(way).retakes)
    return "; ".join(
        label + ", ".join(f"{count[fault]} {fault}" for fault in Fault if count[fault])
        for label, count in counts.items()
        if count.total()
    )


def antenna_power_dbm(record: RoundResult, topology: Topology) -> Real:
    """Return each antenna's downlink power, (cells, the most antennas), with NaN as padding."""
    padded = np.full(topology.antenna_mask.shape, np.nan)
    for row, own in zip(padded, record.downlink.antenna_power_dbm or (), strict=False):
        row[: len(own)] = own
    return padded
