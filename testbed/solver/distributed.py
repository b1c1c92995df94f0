"""Distributed Q-iCoMP on a known channel: the pilots, the noise and the converters are simulated.

Only the air sees all of H. A station is given its own users' channels and its received vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from testbed.dsp import converter_design
from testbed.dsp.converters import MAX_BITS, Converter
from testbed.errors import InputError
from testbed.solver.distributed_station import (
    DEFAULT_PILOTS,
    MAX_PILOTS,
    MAX_STEPS,
    RUNAWAY,
    Station,
    default_steps,
)
from testbed.solver.model import Complex, Coupling, Real, squared
from testbed.solver.power import exact_powers
from testbed.solver.problem import Names, Problem, checked_problem
from testbed.solver.solution import Design

WITHIN_DB = 0.5  # of its target, a user counts as having met it
_DOWNLINK_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Learnt:
    power_mw: Real  # (cells, users)
    combiners: Complex  # (cells, antennas, users), of unit norm
    steps: int


def distributed_uplink(
    H: ArrayLike,
    target_db: ArrayLike,
    converters: Converter | Sequence[Converter],
    *,
    pilots: int,
    steps: int | None = None,
    rng: np.random.Generator,
    max_user_power_mw: ArrayLike | None = None,
) -> Learnt:
    """The powers and combiners after `steps` steps of `pilots` received vectors each.

    H is (cells, antennas, all users) in SNR per mW. `converters` is one, or one per station.
    Targets that cannot be met are missed, under the ceilings: nothing is raised for them.
    """
    ceiling_dbm = None
    if max_user_power_mw is not None:
        if not np.all(np.asarray(max_user_power_mw, float) > 0):
            raise InputError("max_user_power_mw must be above 0, or inf for no ceiling.")
        ceiling_dbm = 10 * np.log10(np.asarray(max_user_power_mw, float))
    problem = checked_problem(H, target_db, None, "truncate", None, ceiling_dbm, None, Names())
    cells = len(problem.H)
    each = [converters] * cells if isinstance(converters, Converter) else converters
    if len(each) != cells:
        raise InputError(f"there are {len(each)} converters for {cells} stations: give one each.")
    return _learn(problem, each, pilots, steps, rng)


def distributed(
    problem: Problem, pilots: int | None = None, steps: int | None = None, seed: int = 0
) -> Design:
    """Both directions. The combiners serve as precoders, and each user reports its own SINR."""
    _check_whole("seed", seed, 0, 2**63 - 1)
    converters = [_converter_with(beta) for beta in problem.beta.tolist()]
    pilots = DEFAULT_PILOTS if pilots is None else pilots
    learnt = _learn(problem, converters, pilots, steps, np.random.default_rng(seed))
    beams, target = learnt.combiners, problem.target
    coupling = Coupling.of(problem.network, beams)
    downlink, alone_mw = coupling.downlink, target / coupling.signal
    power_mw = alone_mw
    for _ in range(_DOWNLINK_STEPS):
        before_mw = power_mw
        wanted_mw = np.minimum(power_mw * target / downlink.sinr(power_mw), RUNAWAY * alone_mw)
        power_mw = under_ceilings(beams, wanted_mw, problem.max_antenna_power_mw).ravel()
        if abs(power_mw / before_mw - 1).max() < 1e-6:
            break
    diverged = exact_powers(coupling, target) is None
    return Design(beams, learnt.power_mw.ravel(), beams, power_mw, learnt.steps, diverged)


def under_ceilings(beams: Complex, power_mw: Real, max_antenna_power_mw: Real) -> Real:
    """(cells, users): a station with an antenna over its ceiling turns all its beams down."""
    power_mw = power_mw.reshape(len(beams), -1)
    load = (squared(beams) @ power_mw[..., None])[..., 0] / max_antenna_power_mw
    return np.asarray(power_mw / np.maximum(load.max(axis=1, keepdims=True), 1))


def _learn(
    problem: Problem,
    converters: Sequence[Converter],
    pilots: int,
    steps: int | None,
    rng: np.random.Generator,
) -> Learnt:
    _check_whole("pilots", pilots, 1, MAX_PILOTS)
    steps = default_steps(pilots) if steps is None else steps
    _check_whole("steps", steps, 1, MAX_STEPS)
    H, (cells, users) = problem.H, problem.target_db.shape
    own = [slice(cell * users, (cell + 1) * users) for cell in range(cells)]
    stations = [
        Station(H[cell, :, mine], converters[cell].beta, problem.target[mine], ceilings, steps)
        for cell, (mine, ceilings) in enumerate(zip(own, problem.max_user_power_mw, strict=True))
    ]
    gains = squared(H)
    for _ in range(steps):
        power_mw = np.concatenate([station.power_mw for station in stations])
        sent = np.sqrt(power_mw)[:, None] * _gaussian(rng, cells * users, pilots)
        arriving = H @ sent + _gaussian(rng, *H.shape[:2], pilots)
        for cell, rms in enumerate(np.sqrt((gains @ power_mw + 1) / 2)):
            received = _convert(converters[cell], arriving[cell], rms[:, None])
            stations[cell].update(received - stations[cell].passed @ sent[own[cell]])
    return Learnt(
        np.array([station.power_mw for station in stations]),
        np.array([station.combiners for station in stations]),
        int(steps),
    )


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
    if converter.bits is None:
        return samples
    uniform = converter.quantizer == "truncate"
    stairs = (converter_design.uniform if uniform else converter_design.lloyd_max)(converter.bits)
    index = np.searchsorted(stairs.thresholds, samples.view(np.float64) / rms)
    return np.asarray(rms * stairs.levels[index]).view(np.complex128)


def _check_whole(name: str, value: object, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} {value!r}: give a whole number from {least} to {most}.")
