"""The whole `solve` call against the paper's iteration, a cone solver, and itself."""

import numpy as np

from benchmarks.timing import Figure, best_times
from testbed.dsp.converters import Converter
from testbed.solver.solve import solve
from tests.solver.helpers import cone_program

BITS = 3
TAPS = 4
BETA = Converter(BITS).beta


def hexagon_channel(
    cells: int, users: int, antennas: int, seed: int = 0, subcarriers: int | None = None
) -> np.ndarray:
    """The paper's scenario. The seed alone sets the path losses, whatever the antennas.

    In wideband, each link has `TAPS` echoes of equal mean power, one sample apart.
    """
    rng = np.random.default_rng(seed)
    stations_m = np.append(0, 2000 * np.exp(1j * np.pi / 3 * np.arange(6)))[:cells]
    count = cells * users
    offset_m = np.sqrt(rng.uniform(100**2, 1000**2, count)) * np.exp(2j * np.pi * rng.random(count))
    distance_m = abs(np.repeat(stations_m, users) + offset_m - stations_m[:, None])
    loss_db = 80 + 30 * np.log10(distance_m / 100) + rng.normal(0, 8.7, distance_m.shape)
    gain = 10 ** ((99 - loss_db[:, None, :]) / 20)
    if subcarriers is None:
        return gain * (rng.normal(size=(cells, antennas, count, 2)) @ [1, 1j] / np.sqrt(2))
    taps = rng.normal(size=(cells, antennas, count, TAPS, 2)) @ [1, 1j] / np.sqrt(2 * TAPS)
    return gain[..., None] * np.fft.fft(taps, subcarriers)


def papers_iteration(H: np.ndarray, target_db: float) -> np.ndarray:
    """λ ← 1 / (α (1 + 1/γ) hᴴ K⁻¹ h) to a relative change of 1e-6, all stations in one batch."""
    cells, antennas, count = H.shape
    own = H.reshape(cells, antennas, cells, -1)[np.arange(cells), :, np.arange(cells)]
    adjoint, gain, alpha = H.conj().mT, abs(H) ** 2, 1 - BETA
    power = np.ones(count)
    while True:
        K = (H * (alpha * power)) @ adjoint
        K.reshape(cells, -1)[:, :: antennas + 1] += 1 + BETA * (gain @ power)
        quadratic = np.vecdot(own, np.linalg.solve(K, own), axis=1).real.ravel()
        power, previous = 1 / (alpha * (1 + 10 ** (-target_db / 10)) * quadratic), power
        if abs(power / previous - 1).max() < 1e-6:
            return power


def sequels_iteration(H: np.ndarray, target_db: float) -> np.ndarray:
    """The same on every subcarrier, with the distortion of the whole band, all in one batch."""
    H = np.ascontiguousarray(np.moveaxis(H, -1, 0))
    subcarriers, cells, antennas, count = H.shape
    own = np.einsum("scacu->scau", H.reshape(subcarriers, cells, antennas, cells, -1)).copy()
    adjoint, gain, alpha = H.conj().mT, abs(H) ** 2, 1 - BETA
    power = np.ones((subcarriers, count))
    while True:
        K = (H * (alpha * power[:, None, None])) @ adjoint
        received = (gain @ power[:, None, :, None]).mean(axis=0)[..., 0]
        K.reshape(subcarriers, cells, -1)[..., :: antennas + 1] += 1 + BETA * received
        quadratic = np.vecdot(own, np.linalg.solve(K, own), axis=2).real.reshape(power.shape)
        power, previous = 1 / (alpha * (1 + 10 ** (-target_db / 10)) * quadratic), power
        if abs(power / previous - 1).max() < 1e-6:
            return power.T


def _warm_time(H: np.ndarray, target_db: float) -> float:
    return best_times(lambda: solve(H, target_db, BITS), repeats=20)[0]


def _against_the_paper(H: np.ndarray, target_db: float, aim: float) -> Figure:
    solution, size = solve(H, target_db, BITS), f"{len(H)}×{H.shape[2] // len(H)}×{H.shape[1]}"
    source, iteration, power_mw = "paper", papers_iteration, solution.uplink_power
    if solution.uplink_subcarrier_power is not None:
        source, iteration, power_mw = "sequel", sequels_iteration, solution.uplink_subcarrier_power
        size += f", {H.shape[3]} subcarriers"
    np.testing.assert_allclose(power_mw.ravel(), iteration(H, target_db).ravel(), rtol=1e-3)
    rounds = [
        (_warm_time(H, target_db), *best_times(lambda: iteration(H, target_db), repeats=1))
        for _ in range(5)
    ]
    work = f"solve, {size}, {BITS} bits, {target_db:g} dB"
    return Figure(work, f"the {source}'s iteration to 1e-6", *np.min(rounds, axis=0), faster_by=aim)


def _growth(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    return np.min([(_warm_time(large, 10), _warm_time(small, 10)) for _ in range(3)], axis=0)


def _against_clarabel() -> Figure:
    H, rounds = hexagon_channel(3, 3, 16), []
    for _ in range(15):
        program = cone_program(H, 0, BETA)
        total_mw = program.solve(solver="CLARABEL")
        rounds.append((_warm_time(H, 0), program.solver_stats.solve_time))
    np.testing.assert_allclose(solve(H, 0, BITS).downlink_power.sum(), total_mw, rtol=1e-4)
    return Figure(
        "solve, 3×3×16", "Clarabel's own solve time", *np.min(rounds, axis=0), faster_by=100
    )


def measure() -> list[Figure]:
    H, large = hexagon_channel(7, 4, 128), hexagon_channel(7, 4, 1280)
    band, wider = (hexagon_channel(3, 2, 32, subcarriers=count) for count in (64, 1024))
    return [
        _against_the_paper(H, 10, aim=200),
        _against_the_paper(H, 0, aim=35),
        _against_clarabel(),
        Figure("solve, 7×4×1280", "itself at 128 antennas", *_growth(large, H), at_most=12),
        _against_the_paper(band, 10, aim=60),
        Figure(
            "solve, 3×2×32, 1024 subcarriers", "itself at 64", *_growth(wider, band), at_most=20
        ),
    ]
