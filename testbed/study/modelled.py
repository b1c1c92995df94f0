"""Running the solver alone on exactly known channels. The results are computed, not measured."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from testbed.analysis.link import station_power_mw
from testbed.analysis.planning import quoted_names
from testbed.bench.schema import Bench
from testbed.bench.trial import ResolvedTrial
from testbed.compat.shapes import as_solution, with_subcarrier_axis
from testbed.dsp.converters import converters_for
from testbed.model.arrays import Complex, db, harmonic_db
from testbed.model.network import DIRECTIONS, Beams, Direction
from testbed.model.results import BothDirections, DirectionResult, UserResult
from testbed.records.channels import ChannelFile
from testbed.records.solved import SolveSettings
from testbed.solver.directions import (
    at_common_targets,
    model_sinr_db,
    solve_direction,
)
from testbed.solver.methods import find_method, with_pilots
from testbed.solver.problem import Solution


def solve_separately(
    stored: ChannelFile, target_db: ArrayLike, settings: SolveSettings
) -> Solution:
    """Solve each direction of a channel file on its own channel, for the same targets."""
    assert stored.downlink is not None
    topology, channels = stored.topology, _by_direction(stored.uplink, stored.downlink)
    converters = converters_for(settings.bits, settings.quantizer, topology.cells)
    beta = settings.beta or [converter.beta for converter in converters]
    method = with_pilots(
        find_method(settings.method), settings.pilots, settings.steps, settings.seed
    )
    ceilings_dbm = {
        "uplink": settings.max_user_power_dbm,
        "downlink": settings.max_antenna_power_dbm,
    }

    def solve(direction: Direction, target_db: ArrayLike) -> Beams:
        return solve_direction(
            direction,
            channels[direction],
            topology,
            target_db,
            beta,
            method,
            objective=settings.objective,
            ceiling_dbm=ceilings_dbm[direction],
            ignore_quantization=settings.ignore_quantization,
        )

    beams, betas = at_common_targets(solve, target_db), np.broadcast_to(beta, topology.cells)
    sinr_db = {way: model_sinr_db(channels[way], topology, beams[way], betas) for way in beams}
    return as_solution(topology, beams, sinr_db, betas, method.name)


def solve_trial(
    bench: Bench, trial: ResolvedTrial, uplink: Complex, downlink: Complex
) -> BothDirections:
    """Solve a trial under the bench's ceilings. The result has a run's form, and model SINRs."""
    channels, method = _by_direction(uplink, downlink), find_method(trial.solver)
    if trial.distributed:
        table = bench.distributed
        method = with_pilots(method, table.pilots, table.steps, bench.experiment.seed)

    def solve(direction: Direction, target_db: ArrayLike) -> Beams:
        senders = map(bench.radio, bench.transmitters(direction))
        return solve_direction(
            direction,
            channels[direction],
            bench.topology,
            target_db,
            trial.betas(direction),
            method,
            objective=trial.objective,
            ceiling_dbm=[bench.ceiling_dbm(radio) for radio in senders],
            ignore_quantization=trial.ignore_quantization,
            names=quoted_names(bench),
        )

    results = {}
    for way, beams in at_common_targets(solve, trial.conditions.target_db or "max").items():
        sinr_db = harmonic_db(model_sinr_db(channels[way], bench.topology, beams, trial.betas(way)))
        users = [
            UserResult(
                name=user.name,
                target_db=beams.target_db[k],
                model_db=sinr_db[k],
                power_dbm=db(beams.power_mw[k]),
                met=bool(sinr_db[k] >= beams.target_db[k] - method.met_within_db),
            )
            for k, user in enumerate(bench.users)
        ]
        results[way] = DirectionResult(
            total_power_dbm=db(beams.power_mw.sum()),
            solver_status=beams.status,
            binding=beams.binding,
            users=users,
            antenna_power_dbm=_antenna_power_dbm(bench, trial, beams)
            if way == "downlink"
            else None,
        )
    return BothDirections(uplink=results["uplink"], downlink=results["downlink"])


def _antenna_power_dbm(bench: Bench, trial: ResolvedTrial, beams: Beams) -> list[list[float]]:
    return [db(power_mw).tolist() for power_mw in station_power_mw(bench, trial, beams).values()]


def _by_direction(uplink: Complex, downlink: Complex) -> Mapping[Direction, Complex]:
    return dict(zip(DIRECTIONS, map(with_subcarrier_axis, (uplink, downlink)), strict=True))
