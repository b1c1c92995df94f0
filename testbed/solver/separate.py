"""Solving when the downlink has a channel of its own, as on boards with separate antennas."""

from typing import Any

from numpy.typing import ArrayLike

from testbed.errors import InfeasibleError
from testbed.solver.model import Complex
from testbed.solver.solution import Solution, joined
from testbed.solver.solve import solve_downlink, solve_uplink


def solve_separately(
    H: Complex, H_downlink: Complex, target_db: ArrayLike, **options: Any
) -> Solution:
    """Both directions at the same targets. The options are those of `solve`."""
    found, errors = [], []
    for name, solver, channel in (
        ("uplink", solve_uplink, H),
        ("downlink", solve_downlink, H_downlink),
    ):
        try:
            found.append(solver(channel, target_db, **options))
        except InfeasibleError as error:
            errors.append(InfeasibleError(f"{name}: {error}", error.max_target_db, error.binding))
    if errors:
        raise min(errors, key=lambda error: error.max_target_db)
    up, down = found
    if isinstance(target_db, str):
        return solve_separately(
            H, H_downlink, min(up.target_db.min(), down.target_db.min()), **options
        )
    return joined(up, down)
