"""Distributed Q-iCoMP: one station's part, and a simulation of all of them.

The station knows its own users' channels and pilots, so it takes them out of what it receives.
The residual (other cells, distortion and noise) has a covariance R, and K = R + G Λ Gᴴ, where
G = (1 − β) H holds its own users' channels as they come through the converters.

Beams come from an estimate of R. Powers do not, because hᴴ K⁻¹ h from the very samples that chose
the beams is far too optimistic. Powers come from the residual that the beams let through in the
*next* samples. That is one number per user, and it is right however poor the beams are, so poor
beams cost power and not SINR.

Only the air sees all of H. A station is given its own users' channels and its received vectors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.dsp.converters import MAX_BITS, Converter
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.solver.channel import checked_channel
from testbed.solver.mmse import best_beams
from testbed.solver.model import Coupling, Network, squared, unit_norm
from testbed.solver.power import exact_powers, under_ceilings
from testbed.solver.problem import Design, Problem, checked_problem

DEFAULT_PILOTS = 20
MAX_PILOTS = 1024
MAX_STEPS = 100_000
_DEFAULT_VECTORS = 2000
_LEAST_DEFAULT_STEPS = 120
_QUICK_WINDOW = 30  # received vectors that the powers average over while they still move
_REFRESH_GROWTH = 1.15  # beams are made anew when the number of steps has grown by this much
_LAST_REFRESH = 0.85  # as a share of all steps
# With no ceiling, a user that diverges stops this far over the power that it would need alone.
_RUNAWAY = 1e9
_PRECODER_STEPS = 30
WITHIN_DB = 0.5  # a user counts as having met its target down to this far under it
_DOWNLINK_STEPS = 2000


def default_steps(pilots: int) -> int:
    """Return enough steps to know each power to 0.15 dB, and for the cells to agree."""
    return max(math.ceil(_DEFAULT_VECTORS / pilots), _LEAST_DEFAULT_STEPS)


class Station:
    """One station's estimator of its combiners and its users' powers.

    `channel` is (antennas, own users) in SNR per mW; `target` and the ceilings are per user.
    Each step, the users send pilots at `power_mw`, and `update` takes what else arrived.
    """

    def __init__(
        self, channel: Complex, beta: float, target: Real, max_power_mw: Real, steps: int
    ) -> None:
        antennas = len(channel)
        # G: the own users' channels as they come through the converters.
        self.effective_channel = (1 - beta) * np.asarray(channel, np.complex128)
        self._beta, self._target, self._steps = beta, target, steps
        # The residual after each beam, as the power that its user would need for an SINR of 0 dB.
        self._interference_mw = (1 - beta) / squared(self.effective_channel).sum(axis=0)
        alone_mw = target * self._interference_mw
        self._max_power_mw = np.minimum(max_power_mw, _RUNAWAY * alone_mw)
        self.power_mw: Real = np.minimum(alone_mw, self._max_power_mw)
        self.step, self._refresh_at = 0, 1.0
        self._scatter = np.zeros((antennas, antennas), np.complex128)
        self._weight = self._weight_squared = 0.0
        self._set_beams(self.effective_channel)

    def update(self, residual: Complex) -> None:
        """Update the powers, and at times the beams, from one step's residual, (antennas, pilots).

        That is the converters' output less the own users' pilots, over the rms noise at the input.
        """
        self.step += 1
        pilots = residual.shape[1]
        seen_mw = squared(self._unit_gain @ residual).mean(axis=1)
        self._interference_mw += self._averaging_weight(pilots) * (seen_mw - self._interference_mw)
        # Early samples were taken under other powers, so later ones count for more.
        weight = float(self.step) ** 2
        self._scatter += (weight * residual) @ residual.conj().T
        self._weight += weight * pilots
        self._weight_squared += weight**2 * pilots
        if self._refresh_at <= self.step <= _LAST_REFRESH * self._steps:
            self._refresh_at = _REFRESH_GROWTH * self.step
            self._set_beams(self._solve_covariance())
        needed_mw = self._target * (self._interference_mw + self._own_leakage @ self.power_mw)
        self.power_mw = np.minimum(needed_mw, self._max_power_mw)

    def _averaging_weight(self, pilots: int) -> float:
        """Return this step's weight in the running mean, whose window grows in the second half."""
        settling = max(self.step - self._steps / 2, 0)
        return 1 / (max(_QUICK_WINDOW / pilots, 1) + settling / 2)

    def _solve_covariance(self) -> Complex:
        """Return R⁻¹ G. R has a known floor: the noise, and β of each antenna's output."""
        covariance = self._scatter / self._weight
        output = covariance.diagonal().real + squared(self.effective_channel) @ self.power_mw
        whiten = ((1 - self._beta) ** 2 + self._beta * output)[:, None] ** -0.5
        values, vectors = np.linalg.eigh(whiten * covariance * whiten.T)
        values = shrink_eigenvalues(values, len(values) * self._weight_squared / self._weight**2)
        vectors *= whiten
        return np.asarray((vectors / values) @ (vectors.conj().T @ self.effective_channel))

    def _set_beams(self, solved: Complex) -> None:
        """Set the combiners to K⁻¹ G, which follows from `solved` = R⁻¹ G by Woodbury."""
        root = np.sqrt(self.power_mw)
        gram = (self.effective_channel * root).conj().T @ (solved * root)
        beams = (solved * root) @ np.linalg.inv(np.eye(len(root)) + gram)
        self.combiners: Complex = unit_norm(beams)
        adjoint = self.combiners.conj().T
        self._unit_gain = adjoint / (adjoint @ self.effective_channel).diagonal()[:, None]
        self._own_leakage = squared(self._unit_gain @ self.effective_channel)
        np.fill_diagonal(self._own_leakage, 0)


def shrink_eigenvalues(values: Real, ratio: float) -> Real:
    """Return the true power along each sample eigenvector, for a few sources over a floor of 1.

    `ratio` is antennas over samples. Noise alone spreads sample eigenvalues up to (1 + √ratio)²,
    and a source's eigenvector is only partly the true one (the spiked covariance model).
    """
    result = np.ones_like(values)
    clear = values > (1 + math.sqrt(ratio)) ** 2 * (1 + 1e-9)
    middle = values[clear] + 1 - ratio
    excess = (middle + np.sqrt(middle**2 - 4 * values[clear])) / 2 - 1
    result[clear] += excess * (1 - ratio / excess**2) / (1 + ratio / excess)
    return result


def own_cell_precoders(downlink: Complex, beta: float, target: Real) -> Complex:
    """Return Q-iCoMP's unit-norm beams if the cell were alone, (antennas, own users)."""
    network = Network.of(downlink[None], beta)
    power_mw = alone_mw = target / network.best_signal
    for _ in range(_PRECODER_STEPS):
        beams = best_beams(network, power_mw)
        power_mw = power_mw * target / Coupling.of(network, beams).sinr(power_mw)
        power_mw = np.minimum(power_mw, _RUNAWAY * alone_mw)
    return np.asarray(beams[0])


def reciprocal_precoders(combiners: Complex, uplink: Complex, downlink: Complex) -> Complex:
    """Return unit-norm beams that treat every user as the combiners do, (antennas, own users).

    On reciprocal air, downlink[n, k] = c[n] · uplink[n, k] · a[k], where c is the ratio of the
    station's chains. The own users give c, and it holds for other cells' users too.
    """
    uplink, downlink = unit_norm(np.array([uplink, downlink]))
    chains = (downlink * uplink.conj())[:, 0]
    for _ in range(_PRECODER_STEPS):
        through = chains[:, None] * uplink
        scaled = uplink * (through.conj() * downlink).sum(axis=0) / squared(through).sum(axis=0)
        chains = (scaled.conj() * downlink).sum(axis=1) / squared(scaled).sum(axis=1)
    # Dividing by a dead chain would give it all the power.
    inverse = chains / (squared(chains) + 1e-3 * np.median(squared(chains)))
    return unit_norm(inverse[:, None] * combiners)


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
    watch: Callable[[LearntUplink], None] | None = None,
) -> LearntUplink:
    """Learn the uplink's powers and combiners in `steps` steps of `pilots` received vectors each.

    H is (cells, antennas, all users) in SNR per mW. `watch` is given the state after each step.
    """
    problem = checked_problem(*checked_channel(H), target_db)
    return _learn(problem, [converter] * len(problem.beta), pilots, steps, rng, watch)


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
        wanted_mw = np.minimum(power_mw * target / downlink.sinr(power_mw), _RUNAWAY * alone_mw)
        power_mw = under_ceilings(topology, wanted_mw, problem.antenna_load(beams, wanted_mw))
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
    watch: Callable[[LearntUplink], None] | None = None,
) -> LearntUplink:
    """Simulate the air and the converters, and step every station on what it receives."""
    if problem.network.band:
        raise InputError(
            f"the distributed method is narrowband, and this channel has {problem.network.band[0]} "
            "subcarriers. Use the method optimal, or one subcarrier, as with --slice subcarriers=0."
        )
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

    def learnt(step: int) -> LearntUplink:
        combiners = topology.from_blocks([station.combiners for station in stations])
        return LearntUplink(topology.by_cell(power_mw), topology.by_cell(combiners), step)

    for step in range(1, steps + 1):
        sent = np.sqrt(power_mw)[:, None] * _gaussian(rng, topology.users, pilots)
        arriving = H @ sent + _gaussian(rng, *H.shape[:2], pilots)
        rms = np.sqrt((gains @ power_mw + 1) / 2)[..., None]
        for cell, station in enumerate(stations):
            antennas = cell, slice(topology.antennas_per_cell[cell])
            received = _convert(converters[cell], arriving[antennas], rms[antennas])
            station.update(received - station.effective_channel @ sent[own[cell]])
            power_mw[own[cell]] = station.power_mw
        if watch:
            watch(learnt(step))
    return learnt(int(steps))


def _converter_with(beta: float) -> Converter:
    """Return the converter whose β is within 0.4 % of this one, which may have been rounded.

    No two converters have values of β within 1 % of each other.
    """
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
    """Quantise at a given rms, as a slow gain control would, and not at these few samples' own."""
    if (table := converter.table) is None:
        return samples
    index = np.searchsorted(table.thresholds, samples.view(np.float64) / rms)
    return np.asarray(rms * table.levels[index]).view(np.complex128)


def _check_whole(name: str, value: Any, least: int, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        raise InputError(f"{name} {value!r}: give a whole number from {least} to {most}.")
