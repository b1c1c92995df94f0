"""The content of result.json, and what its readers work out from it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed._text import html_table
from testbed.bench.schema import Bench
from testbed.model.arrays import Complex, Real
from testbed.model.network import DIRECTIONS, Direction, Topology
from testbed.model.results import (
    CalibrationHeader,
    CalibrationResult,
    Compared,
    Fault,
    RoundResult,
    RunHeader,
    RunResult,
    RunStatus,
    UserResult,
)
from testbed.model.stored import plain
from testbed.radio.ad936x.filters import assumed_gain
from testbed.radio.registry import AD936X
from testbed.records.sealed import FORMAT


class Result(dict[str, Any]):
    """What result.json holds, as a dictionary. `folder` is where the run is, if it was recorded.

    A replay of data also has its last round's `constellations`: (users, cells) by direction.
    """

    def __init__(
        self,
        content: RunResult | CalibrationResult,
        folder: Path | None,
        constellations: Mapping[Direction, Complex] | None = None,
    ) -> None:
        super().__init__(plain(content))
        self.folder, self.constellations = folder, constellations or {}

    def _repr_html_(self) -> str | None:
        if not self.get("uplink"):
            return None
        result = RunResult.model_validate(self)
        last = result.rounds[-1]
        header = "Method", "Direction", "User", "Target dB", "Measured dB", "±", "Power dBm", "Miss"
        methods: list[RoundResult | Compared] = [last, *last.compared]
        rows = (
            (method.of(way).designed_by(result.method), way, *_notebook_row(user))
            for method in methods
            for way in DIRECTIONS
            for user in method.of(way).users
        )
        caption = (
            f"{result.bench}, round {last.round}: {result.radio_kind} radios, "
            f"{describe_converters(result)}, {result.power_units} powers, 95 % intervals."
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


def uncounted_filter_notes(result: RunResult | CalibrationResult, bench: Bench) -> list[str]:
    """Say which rounds on real radios the first release measured, and what their powers lack."""
    nominal = isinstance(result, RunResult) and result.power_units == "nominal"
    if not nominal or result.radio_kind != "hardware":
        return []
    real = {name for name, device in result.devices.items() if device.firmware}
    radios = [r for r in bench.all_radios if r.name in real and r.profile.driver == AD936X]
    old = [r.round for r in result.rounds if not any(each.filter for each in r.levels.values())]
    own_filter = any(radio.filter for radio in radios)
    if not (old and radios and (own_filter or assumed_gain(None, bench.plan).tx_db)):
        return []
    error = "are off by that gain" if own_filter else "are 6.02 dB too high"
    return [
        f"up to round {old[-1]}, the first release left out the FIR filter's gain, so the powers "
        f"stated {error}. SINR does not depend on this."
    ]


def describe_converters(result: RunHeader) -> str:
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
        for record in result.rounds if isinstance(result, RunResult) else [result]:
            for way in DIRECTIONS:
                counts[f"{way} "].update(record.of(way).retakes)
    return "; ".join(
        label + ", ".join(f"{count[fault]} {fault}" for fault in Fault if count[fault])
        for label, count in counts.items()
        if count.total()
    )


def calibration_notes(result: CalibrationResult) -> list[str]:
    """Return what a calibration left out: procedures, and the parts of captures under bursts."""
    share = f"{100 * result.excluded_share:.1f} %"
    bursts = f"bursts from outside the bench covered {share} of the captures, which is left out."
    return result.skipped + [bursts] * bool(result.excluded_share)


def antenna_power_dbm(record: RoundResult, topology: Topology) -> Real:
    """Return each antenna's downlink power, (cells, the most antennas), with NaN as padding."""
    padded = np.full(topology.antenna_mask.shape, np.nan)
    for row, own in zip(padded, record.downlink.antenna_power_dbm or (), strict=False):
        row[: len(own)] = own
    return padded
