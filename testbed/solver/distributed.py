"""Distributed Q-iCoMP on a known channel: the pilots, the noise and the converters are simulated.

Only the air sees all of H. A station is given its own users' channels and its received vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.dsp.converters import MAX_BITS, Converter
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.solver.channel import checked_channel
from testbed.solver.distributed_station import (
    DEFAULT_PILOTS,
    MAX_PILOTS,
    MAX_STEPS,
    RUNAWAY,
    Station,
    default_steps,
)
from testbed.solver.model import Coupling, squared
from testbed.solver.power import exact_powers, under_ceilings
from testbed.solver.problem import Problem, checked_problem
from testbed.solver.solution import Design

WITHIN_DB = 0.5  # of its target, a user counts as having met it
_DOWNLINK_STEPS = 2000


@dataclass(frozen=True, eq=False)
class LearntUplink:
    """The powers and combiners that the stations end with."""

    power_mw: Real  # (cells, users)
    combiners: Complex  # (cells, antennas, users), of unit norm
    steps: int


def distributed_uplink(
    H: ArrayLike,
    target_db: ArrayLike,
    converter: Converter,
    *,
    pilots: int,
    steps: int | None = None,
    rng: np.random.Generator,
) -> LearntUplink:
    """Return the uplink alone, after `steps` steps of `pilots` received vectors each."""
    problem = checked_problem(*checked_channel(H), target_db)
    return _learn(problem, [converter] * len(problem.beta), pilots, steps, rng)


def distributed(
    problem: Problem, pilots: int | None = None, steps: int | None = None, seed: int = 0
) -> Design:
    """Learn the uplink, and send on its combiners while each user reports its downlink SINR."""
    _check_whole("seed", seed, 0, 2**63 - 1)
    converters = [_converter_with(beta) for beta in problem.beta.tolist()]
    pilots = DEFAULT_PILOTS if pilots is None else pilots
    learnt = _learn(problem, converters, pilots, steps, np.random.default_rng(seed))
    beams, target, topology = learnt.combiners, problem.target, problem.network.topology
    coupling = Coupling.of(problem.network, beams)
    downlink, alone_mw = coupling.downlink, target / coupling.signal
    power_mw: Real = alone_mw
    for _ in range(_DOWNLINK_STEPS):
        before_mw = power_mw
        wanted_mw = np.minimum(power_mw * target / downlink.sinr(power_mw), RUNAWAY * alone_mw)
        power_mw = under_ceilings(topology, beams, wanted_mw, problem.max_antenna_power_mw)
        if abs(power_mw / before_mw - 1).max() < 1e-6:
            break
    diverged = exact_powers(coupling, target) is None
    return Design(beams, topology.flat(learnt.power_mw), beams, power_mw, learnt.steps, diverged)


def _learn(
    problem: Problem,
    converters: Sequence[Converter],
    pilots: int,
    steps: int | None,
    rng: np.random.Generator,
) -> LearntUplink:
    _check_whole("pilots", pilots, 1, MAX_PILOTS)
    steps = default_steps(pilots) if steps is None else steps
    _check_whole("steps", steps, 1, MAX_STEPS)
    H, topology = problem.network.H, problem.network.topology
    ceiling_mw, gains = topology.flat(problem.max_user_power_mw), squared(H)
    own = [topology.users_of(cell) for cell in range(topology.cells)]
    stations = []
    for cell, users in enumerate(own):
        channel, beta = topology.block(H[cell], cell), converters[cell].beta
        stations.append(Station(channel, beta, problem.target[users], ceiling_mw[users], steps))
    power_mw = np.concatenate([station.power_mw for station in stations])
    for _ in range(steps):
        sent = np.sqrt(power_mw)[:, None] * _gaussian(rng, topology.users, pilots)
        arriving = H @ sent + _gaussian(rng, *H.shape[:2], pilots)
        rms = np.sqrt((gains @ power_mw + 1) / 2)[..., None]
        for cell, station in enumerate(stations):
            antennas = cell, slice(topology.antennas_per_cell[cell])
            received = _convert(converters[cell], arriving[antennas], rms[antennas])
            station.update(received - station.bussgang_gain @ sent[own[cell]])
            power_mw[own[cell]] = station.power_mw
    combiners = topology.from_blocks([station.combiners for station in stations])
    return LearntUplink(topology.by_cell(power_mw), topology.by_cell(combiners), int(steps))


def _converter_with(beta: float) -> Converter:
    """No two converters' β are within 1 % of each other, and tables round it to less."""
    for quantizer in ("truncate", "lloyd-max"):
        for bits in (None, *range(1, MAX_BITS + 1)):
            if abs((converter := Converter(bits, quantizer)).beta - beta) <= 0.004 * beta:
                return converter
    raise InputError(
        f"the distributed method simulates real converters, and none has a beta of {beta:g}: "
        "give bits in its place."
    )


def _gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    return rng.normal(0, np.sqrt(0.5), (*shape, 2)).view(np.complex128)[..., 0]


def _convert(converter: Converter, samples: Complex, rms: Real) -> Complex:
    """`Converter.convert` would set its level from these few samples; a gain control is slower."""
    if (table := converter.table) is None:
        return samples
    index = np.searchsorted(table.thresholds, samples.view(np.float64) / rms)
    return np.asarray(rms * table.levels[index]).view(np.complex128)


def _check_whole(name: str, value: Any, least: int, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        raise InputError(f"{name} {value!r}: give a whole number from {least} to {most}.")
