"""The paper's three figures, one drop at a time. Every SINR here is the model's."""

import numpy as np

from testbed.dsp.converters import Converter
from testbed.errors import ConvergenceError, InfeasibleError
from testbed.model.arrays import Complex, Real, db
from testbed.records.sealed import Record
from testbed.sim.randomness import stream
from testbed.solver.distributed import distributed_uplink
from testbed.solver.model import downlink_sinr, uplink_sinr
from testbed.solver.solution import Solution
from testbed.solver.solve import solve
from testbed.study.paper import scenario
from testbed.study.paper.scenario import QUANTIZER, TARGET_DB, Bits, Scope


def power_rows(scope: Scope, drop: int) -> list[Record]:
    """Q-iCoMP's fixed point is found by the method "optimal", in far fewer steps."""
    rows = []
    for shape in scenario.POWER_SHAPES:
        H = scope.channel(shape, drop)
        for bits in scenario.POWER_BITS:
            for target_db, best in zip(scope.targets_db, _rising(H, scope, bits), strict=True):
                own = best if best == "infeasible" else _attempt(H, target_db, bits, "q-percell")
                where = {"cells": shape[0], "antennas": shape[2], "bits": bits}
                for method, found in (("q-icomp", best), ("q-percell", own)):
                    status = found if isinstance(found, str) else found.status
                    rows.append(
                        {**where, "method": method, "target_db": target_db, "drop": drop}
                        | {"status": status, "power_dbm": _uplink_dbm(found)}
                    )
    return rows


def duality_rows(scope: Scope, drop: int) -> list[Record]:
    """The downlink's power and SINRs are worked out afresh from its precoders."""
    rows = []
    for shape in scenario.DUALITY_SHAPES:
        H = scope.channel(shape, drop)
        for bits in scenario.DUALITY_BITS:
            for target_db, found in zip(scope.targets_db, _rising(H, scope, bits), strict=True):
                row: Record = {"antennas": shape[2], "bits": bits, "target_db": target_db}
                row |= {"drop": drop, "status": found, "uplink_power_dbm": _uplink_dbm(found)}
                row |= {"downlink_power_dbm": None, "sinr_error_db": None}
                if not isinstance(found, str):
                    up = uplink_sinr(H, found.combiners, found.uplink_power, found.beta)
                    down = downlink_sinr(H, found.precoders, found.beta)
                    row["status"] = found.status
                    row["downlink_power_dbm"] = float(db(found.antenna_power.sum()))
                    row["sinr_error_db"] = float(abs(db(np.array([up, down])) - target_db).max())
                rows.append(row)
    return rows


def sinr_rows(scope: Scope, drop: int) -> list[Record]:
    """One row for each method and user, in the uplink. Here Q-iCoMP is the paper's iteration."""
    H = scope.channel(scenario.SINR_SHAPE, drop)
    converter = Converter(scenario.SINR_BITS, QUANTIZER)

    def users(method: str, status: str, steps: int, beams: Complex, mw: Real) -> list[Record]:
        sinr_db = db(uplink_sinr(H, beams, mw, converter.beta)).ravel().tolist()
        common = {"status": status, "steps": steps, "total_power_dbm": float(db(mw.sum()))}
        return [
            {"method": method, "drop": drop, "user": user, "sinr_db": value, **common}
            for user, value in enumerate(sinr_db)
        ]

    rows = []
    for method in ("q-icomp", "q-percell"):
        found = _attempt(H, TARGET_DB, scenario.SINR_BITS, method)
        if isinstance(found, str):
            # There is no solution to compare, so the drop is counted and drawn for no method.
            blank = {"method": method, "drop": drop, "user": None, "sinr_db": None}
            return [blank | {"status": found, "steps": None, "total_power_dbm": None}]
        rows += users(method, found.status, found.steps, found.combiners, found.uplink_power)
    for name, (pilots, steps) in scenario.DISTRIBUTED.items():
        if drop >= scope.distributed_drops:
            break
        rng = stream(scope.seed, "pilots", drop, pilots)
        learnt = distributed_uplink(H, TARGET_DB, converter, pilots=pilots, steps=steps, rng=rng)
        rows += users(name, "estimated", learnt.steps, learnt.combiners, learnt.power_mw)
    return rows


def _rising(H: Complex, scope: Scope, bits: Bits) -> list[Solution | str]:
    """The optimum at each target. Above one that is proved infeasible, all are."""
    found: list[Solution | str] = []
    for target_db in scope.targets_db:
        beyond = found[-1:] == ["infeasible"]
        found.append("infeasible" if beyond else _attempt(H, target_db, bits, "optimal"))
    return found


def _attempt(H: Complex, target_db: float, bits: Bits, method: str) -> Solution | str:
    """The solution, or the status that stands for none."""
    try:
        depth = None if bits == "inf" else bits
        return solve(H, target_db, depth, quantizer=QUANTIZER, method=method)
    except InfeasibleError:
        return "infeasible"
    except ConvergenceError:
        return "failed"


def _uplink_dbm(found: Solution | str) -> float | None:
    if isinstance(found, str) or found.status != "met":
        return None
    return float(db(found.uplink_power.sum()))
