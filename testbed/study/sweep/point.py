"""One point of a sweep, from its task to its record."""

from pathlib import Path

import numpy as np

from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError
from testbed.model.arrays import Complex, Real, db
from testbed.model.stored import plain
from testbed.model.topology import DIRECTIONS, Direction
from testbed.model.weights import Beams
from testbed.records.sealed import Record
from testbed.sim.scenario import modelled_channels
from testbed.solver.methods import find_method
from testbed.solver.one_way import model_sinr, solve_direction
from testbed.solver.problem import Names
from testbed.study.sweep.plan import Task


def simulate_point(task: Task) -> Record:
    """Whatever goes wrong becomes the point's status."""
    try:
        return run_point(task, None)
    except Error as error:
        return failed_point(task, str(error))
    except Exception as error:
        return failed_point(task, f"{type(error).__name__}: {error}")


def run_point(task: Task, out: Path | None) -> Record:
    """Records the run in `out`, if given. A failure of a radio, the bus or the disk is raised."""
    bench, channel = task.prepared()
    try:
        outcome = _solved(bench, channel) if task.solver_only else _measured(bench, channel, out)
    except InfeasibleError as error:
        outcome = {"status": "infeasible", "max_target_db": error.max_target_db}
        outcome["message"] = str(error)
    except (ConvergenceError, InputError) as error:
        # A researcher's own solver fails as bad input. Any other is about the bench's radios.
        if isinstance(error, InputError) and ":" not in bench.experiment.method:
            raise
        return failed_point(task, str(error))
    record: Record = plain({**_settings(bench, task), **outcome})
    return record


def failed_point(task: Task, message: str) -> Record:
    return {**_settings(task.prepared()[0], task), "status": "failed", "message": message}


def _settings(bench: Bench, task: Task) -> Record:
    common_db = bench.experiment.target_db
    bits = {bench.converter(station).bits or "inf" for station in bench.stations}
    targets = {common_db if user.target_db is None else user.target_db for user in bench.users}
    return {
        "antennas": bench.shape[2],
        "bits": bits.pop() if len(bits) == 1 else "mixed",
        "method": bench.experiment.method,
        "target_db": targets.pop() if len(targets) == 1 else "mixed",
        "seed": bench.experiment.seed,
        "source": task.source,
    }


def _measured(bench: Bench, channel: GivenChannel | None, out: Path | None) -> Record:
    from testbed.control.session import run

    result = run(bench, out=out, record=out is not None, channel=channel)
    parts: Record = {way: result[way] for way in DIRECTIONS}
    return {"status": _status(parts), "power_units": result["power_units"], **parts}


def _solved(bench: Bench, channel: GivenChannel | None) -> Record:
    if channel is None:
        uplink, downlink = modelled_channels(bench)
    else:
        uplink = channel.uplink
        downlink = uplink if channel.downlink is None else channel.downlink

    def solve(target_db: Real | float | str) -> list[Beams]:
        found, refusals = [], []
        for way, H in zip(DIRECTIONS, (uplink, downlink), strict=True):
            try:
                settings = _solver_settings(bench, way)
                found.append(solve_direction(way, H, bench.topology, target_db, **settings))
            except InfeasibleError as error:
                refusals.append(InfeasibleError(f"{way}: {error}", error.max_target_db))
        if refusals:
            raise min(refusals, key=lambda refusal: refusal.max_target_db)
        return found

    common_db = bench.experiment.target_db
    if common_db == "max":
        solutions = solve(min(float(found.target_db.min()) for found in solve("max")))
    else:
        targets_db = [common_db if u.target_db is None else u.target_db for u in bench.users]
        solutions = solve(np.array(targets_db))
    parts: Record = {
        found.direction: _part(bench, H, found)
        for H, found in zip((uplink, downlink), solutions, strict=True)
    }
    return {"status": _status(parts), "power_units": "model", **parts}


def _solver_settings(bench: Bench, way: Direction) -> Record:
    learning = {"pilots": bench.distributed.pilots, "steps": bench.distributed.steps}
    return {
        **(learning if bench.experiment.method == "distributed" else {}),
        "seed": bench.experiment.seed,
        "beta": bench.betas,
        "method": bench.experiment.method,
        "ceiling_dbm": [bench.ceiling_dbm(bench.radio(name)) for name in bench.transmitters(way)],
        "ignore_quantization": bench.experiment.ignore_quantization,
        "names": Names(
            [f'"{u.name}"' for u in bench.users], [f'"{s.name}"' for s in bench.stations]
        ),
    }


def _part(bench: Bench, H: Complex, found: Beams) -> Record:
    """One direction, as in a run's result but with nothing measured."""
    columns = (
        found.target_db,
        db(model_sinr(H, bench.topology, found, bench.betas)),
        found.power_mw,
    )
    within_db = find_method(bench.experiment.method).met_within_db
    return {
        "total_power_dbm": db(found.power_mw.sum()),
        "solver_status": found.status,
        "binding": found.binding,
        "users": [
            {
                "name": user.name,
                "target_db": target_db,
                "model_db": sinr_db,
                "power_dbm": db(power_mw),
                "met": sinr_db >= target_db - within_db,
            }
            for user, target_db, sinr_db, power_mw in zip(bench.users, *columns, strict=True)
        ],
    }


def _status(parts: Record) -> str:
    if any(part["solver_status"] == "diverged" for part in parts.values()):
        return "diverged"
    return "met" if all(u["met"] for part in parts.values() for u in part["users"]) else "missed"
