"""A run worked out again from its captures, by the live run's own functions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from testbed.analysis.channel import Sounding, assemble, estimate_noise, hear
from testbed.analysis.outcome import Outcome, round_record
from testbed.analysis.planning import Beams, Planner
from testbed.analysis.reciprocity import mirrored
from testbed.analysis.sinr import read_step
from testbed.bench.topology import senders
from testbed.control.reciprocity import recorded_ratios
from testbed.errors import InfeasibleError, InputError, StorageError
from testbed.model.arrays import db
from testbed.model.results import RoundResult, RunHeader
from testbed.model.topology import DIRECTIONS, Direction
from testbed.offline.what_if import WhatIf
from testbed.records.result import Result, build_result
from testbed.records.run import Run, open_run
from testbed.records.sealed import Record
from testbed.solver.methods import METHODS


def replay(
    run: str | Path | Run,
    *,
    bits: Any = None,
    quantizer: str | None = None,
    method: Any = None,
    combiners: Any = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Sounds, solves and measures again from the stored samples. It never alters the run.

    `bits` and `quantizer` re-quantise the uplink captures. `method`, or `combiners` shaped
    (cells, antennas, users), recombine them at the powers that were sent. Under any of these the
    downlink is not shown as measured, since that would take a new transmission.
    """
    run = run if isinstance(run, Run) else open_run(run)
    _check_replayable(run)
    what_if = WhatIf.of(run.bench, bits, quantizer, method, combiners)
    replayer, kept = _Replayer(run, what_if), {info.number for info in run.steps() if info.kept}
    listed = {info.number for info in run.steps()}
    records, thinned, damage = [], 0, []
    for record in run.rounds:
        if any(n in listed and n not in kept for n in _step_numbers(record)):
            thinned += 1
            continue
        if progress:
            progress(f"Replaying round {record['round']} of {len(run.rounds)}")
        try:
            records.append(replayer.round(record))
        except StorageError as error:
            damage.append((record["round"], error))
    if not records:
        raise (
            damage[0][1]
            if damage
            else InputError(
                f"{run.folder} kept no captures, so there is nothing to replay. Set "
                '[recording] captures = "all" for the next run.'
            )
        )
    notes = [f"round {number} is left out: {error}" for number, error in damage]
    notes += [f"{name} is damaged, and left out." for name in run.result.get("damaged", ())]
    notes += [f"{thinned} rounds kept no captures, and are left out."] * bool(thinned)
    notes += ["the run is incomplete; these are its finished rounds."] * (not run.complete)
    records[-1]["notes"] += notes
    header = {**run.header, **what_if.header(), "replayed": True}
    return Result(
        build_result(
            RunHeader(**header), [RoundResult(**r) for r in records], run.result["status"]
        ),
        run.folder,
    )


def _check_replayable(run: Run) -> None:
    if run.kind != "run":
        raise InputError(f"{run.folder} holds a {run.kind}, which has no rounds. Give a run.")
    if run.bench.experiment.method == "distributed":
        raise InputError(
            f"{run.folder} used the distributed method, whose samples never leave the stations, "
            "so there is nothing to replay. `testbed report` shows what it measured."
        )
    if not run.rounds:
        run.arrays()  # raises, with the reason


def _step_numbers(record: Record) -> list[int]:
    parts = [record["steps"][direction] for direction in DIRECTIONS]
    return [n for part in parts for n in (part["noise"], *part["pilots"], part["measurement"])]


class _Replayer:
    def __init__(self, run: Run, what_if: WhatIf) -> None:
        self._run, self._what_if = run, what_if
        self._soundings: dict[Direction, Sounding] = {}

    def round(self, record: Record) -> Record:
        arrays, what_if = self._run.arrays(record["round"]), self._what_if
        outcomes, differences = {}, {}
        for direction in DIRECTIONS:
            changed = what_if.active and direction == "uplink"
            sounding = self._sounding(record, direction)
            beams = _sent_beams(record[direction], arrays, direction)
            step = self._run.step(record["steps"][direction]["measurement"])
            if changed:
                beams, step = what_if.apply(sounding, beams, step)
            elif not what_if.active:
                differences[direction] = self._solve_again(record, sounding, beams)
            bench = what_if.bench if changed else self._run.bench
            readings = read_step(bench, direction, step)
            outcomes[direction] = Outcome(bench, sounding, beams, step, readings)
        replayed = {**record, **round_record(outcomes)}
        replayed["notes"] += record.get("calibration_notes", [])
        for direction, difference_db in differences.items():
            replayed[direction]["solver_difference_db"] = difference_db
        return what_if.label(replayed)

    def _sounding(self, record: Record, direction: Direction) -> Sounding:
        numbers, known = record["steps"][direction], self._soundings.get(direction)
        if known and (known.noise.step, [*known.pilot_steps]) == (
            numbers["noise"],
            numbers["pilots"],
        ):
            return known
        bench, heard = self._run.bench, []
        mirror = record.get("reciprocity") if direction == "downlink" else None
        sounded: Direction = "uplink" if mirror else direction
        noise = estimate_noise(self._run.step(numbers["noise"]))
        at_listeners = estimate_noise(self._run.step(mirror["uplink_noise"])) if mirror else noise
        for radio, number in zip(senders(bench, sounded), numbers["pilots"], strict=True):
            step = self._run.step(number)
            if direction == "uplink":
                step = self._what_if.pilots(step)
            full_scale_dbm = np.array(record["levels"][radio.name]["full_scale_dbm"])
            heard.append(hear(bench, step, radio.name, full_scale_dbm, at_listeners))
        if mirror:
            uplink = assemble(bench, "uplink", at_listeners, heard)
            self._soundings[direction] = mirrored(bench, uplink, recorded_ratios(mirror), noise)
        else:
            self._soundings[direction] = assemble(bench, direction, noise, heard)
        return self._soundings[direction]

    def _solve_again(self, record: Record, sounding: Sounding, sent: Beams) -> float | None:
        """The most that a user's power, solved now, differs from the one sent.

        A researcher's own solver is not run, since a recording must not be able to start code.
        """
        bench = self._run.bench
        if sent.status in ("given", "infeasible") or bench.experiment.method not in METHODS:
            return None
        ceilings = [record["levels"][r.name]["ceiling_dbm"] for r in senders(bench, sent.direction)]
        planner = Planner(bench, sent.direction, sounding, ceilings, bench.experiment.method)
        try:
            solved = planner.plan(sent.target_db, sent.correction_db)
        except InfeasibleError:
            return None
        return float(np.abs(db(solved.power_mw) - db(sent.power_mw)).max())


def _sent_beams(part: Record, arrays: dict[str, Any], direction: Direction) -> Beams:
    return Beams(
        direction,
        arrays[f"{direction}_power"],
        arrays["combiners" if direction == "uplink" else "precoders"],
        np.array([user["target_db"] for user in part["users"]]),
        np.array([user["correction_db"] for user in part["users"]]),
        part["solver_status"],
        tuple(part["binding"]),
    )
