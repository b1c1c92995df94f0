"""Between the controller's weights and the Solutions that users hold."""

from typing import Any

import numpy as np

from testbed.analysis.planning import Beams, betas, predict, sender_power_mw
from testbed.bench.topology import senders
from testbed.control.controller import Controller, Plan
from testbed.errors import InputError
from testbed.model.arrays import db
from testbed.model.topology import DIRECTIONS
from testbed.solver.model import unit_norm
from testbed.solver.solution import Solution


def as_solution(controller: Controller, plan: Plan) -> Solution:
    bench, up, down = controller.rig.bench, plan["uplink"], plan["downlink"]
    shape = up.power_mw.shape
    up_db, down_db = (predict(bench, controller.soundings[d], plan[d]).sinr_db for d in DIRECTIONS)
    status: Any = down.status if up.status == "met" else up.status
    status = "missed" if status == "infeasible" else status
    return Solution(
        uplink_power=np.array(up.power_mw, float),
        downlink_power=np.array(down.power_mw, float),
        combiners=np.array(up.beams, complex),
        precoders=np.array(down.beams, complex),
        antenna_power=np.array(sender_power_mw(bench, down), float),
        target_db=np.array(up.target_db, float).reshape(shape),
        uplink_sinr_db=np.array(up_db, float).reshape(shape),
        downlink_sinr_db=np.array(down_db, float).reshape(shape),
        beta=np.array(betas(bench), float),
        method=bench.experiment.method,
        steps=max(up.steps, down.steps),
        status=status,
        binding=up.binding + down.binding,
    )


def checked_plan(
    controller: Controller, solution: object, solved: tuple[Solution, Plan] | None
) -> Plan:
    """`solved` is the controller's latest, which keeps its history if it returns unchanged."""
    if not controller.gains_held:
        raise InputError("weights need a channel under the present gains: call sound() first.")
    bench = controller.rig.bench
    cells, users, antennas = bench.shape
    power_mw = checked_array(solution, "uplink_power", (cells, users))
    combiners = checked_array(solution, "combiners", (cells, antennas, users))
    precoders = checked_array(solution, "precoders", (cells, antennas, users))
    if np.any(power_mw.imag != 0) or np.any(power_mw.real < 0):
        raise InputError("uplink_power has a value that is negative or complex: give mW.")
    if solved:
        up, down = solved[1]["uplink"], solved[1]["downlink"]
        pairs = (power_mw, up.power_mw), (combiners, up.beams), (precoders, down.beams)
        if all(np.array_equal(*pair) for pair in pairs):
            return solved[1]
    if hasattr(solution, "target_db"):
        target_db = checked_array(solution, "target_db", (cells, users)).real.ravel()
    else:
        target_db = controller.target_db()
    radiated_mw = (1 - betas(bench))[:, None] * (np.abs(precoders) ** 2).sum(axis=1)
    plan: Plan = {
        "uplink": Beams("uplink", power_mw.real, unit_norm(combiners), target_db, 0 * target_db),
        "downlink": Beams("downlink", radiated_mw, precoders, target_db, 0 * target_db),
    }
    for direction, beams in plan.items():
        loudest_dbm = db(sender_power_mw(bench, beams).max(axis=1))
        for radio, power_dbm in zip(senders(bench, direction), loudest_dbm, strict=True):
            if power_dbm > (ceiling_dbm := controller.ceiling_dbm(radio.name)) + 1e-6:
                raise InputError(
                    f'the weights put {power_dbm:.2f} dBm on an antenna of "{radio.name}", over '
                    f"its ceiling of {ceiling_dbm:.2f}. Lower them, or raise rf.max_power_dbm."
                )
    return plan


def checked_array(owner: object, name: str, shape: tuple[int, ...]) -> Any:
    try:
        values = np.array(getattr(owner, name), complex)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"the weights need `{name}`, an array of numbers shaped {shape}."
        ) from None
    if values.shape != shape:
        raise InputError(f"{name} is shaped {values.shape}, but this bench needs {shape}.")
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise InputError(f"{name} is not finite at {where}. Give finite numbers.")
    return values
