"""The solver on a band of subcarriers, against the sequel's code, a cone program and its terms."""

from pathlib import Path

import numpy as np
import pytest

from testbed.errors import InfeasibleError
from testbed.model.network import Topology
from testbed.solver.directions import (
    antenna_power_mw,
    mmse_combiners,
    model_sinr_db,
    solve_direction,
)
from testbed.solver.methods import METHODS
from testbed.solver.solve import solve
from tests.solver.helpers import channel, cone_program, paper_sinrs, wideband

# Channels, and the powers that the MATLAB code of the wideband sequel finds for them.
CASES = sorted((Path(__file__).parent / "cases" / "wideband").glob("*.npz"))


def band(seed, cells=2, users=2, antennas=4, subcarriers=3):
    rng = np.random.default_rng(seed)
    return wideband(rng, channel(rng, cells, users, antennas), subcarriers)


def dbm(power_mw):
    return 10 * np.log10(power_mw)


def sinrs_db(H, solution):
    weights = solution.combiners, solution.uplink_subcarrier_power, solution.precoders
    return dbm(np.array(paper_sinrs(H, solution.beta, *weights)))


def assert_on_target(H, solution, within_db=5e-6):
    assert solution.status == "met"
    assert abs(sinrs_db(H, solution) - solution.subcarrier_target_db).max() < within_db


@pytest.mark.parametrize("method", ["optimal", "q-icomp"])
@pytest.mark.parametrize("case", range(4))
def test_matches_the_sequels_code(case, method):
    with np.load(CASES[case]) as file:
        H, expected_mw = file["H"], file["uplink_subcarrier_power"]
        solution = solve(H, file["target_db"], beta=file["beta"], method=method)
    np.testing.assert_allclose(solution.uplink_subcarrier_power, expected_mw, rtol=1e-6)
    np.testing.assert_allclose(solution.uplink_power, expected_mw.mean(axis=-1), rtol=1e-6)
    assert solution.downlink_power.sum() == pytest.approx(solution.uplink_power.sum(), rel=1e-9)
    assert solution.steps <= 6 if method == "optimal" else solution.steps > 6
    assert_on_target(H, solution)


@pytest.mark.parametrize("seed", range(3))
def test_matches_a_cone_program_with_and_without_ceilings(seed):
    H, bits = band(seed), [3, (2, None), None][seed]
    target_db = np.random.default_rng(seed).uniform(-4, 1, (4, 3))
    free = solve(H, target_db, bits)
    total_mw = cone_program(H, target_db, free.beta).solve(solver="CLARABEL")
    assert free.downlink_power.sum() == pytest.approx(total_mw, rel=1e-6)

    least_mw = solve(H, target_db, bits, objective="peak").antenna_power.max()
    ceiling_mw = np.full((2, 4), 0.8 * least_mw + 0.2 * free.antenna_power.max())
    held = solve(H, target_db, bits, max_antenna_power_dbm=dbm(ceiling_mw))
    total_mw = cone_program(H, target_db, free.beta, ceiling_mw).solve(solver="CLARABEL")
    assert held.downlink_power.sum() == pytest.approx(total_mw, rel=2e-6)
    assert total_mw > 1.0001 * free.downlink_power.sum()
    assert held.binding
    assert (held.antenna_power <= ceiling_mw).all()
    assert held.steps < 30
    assert_on_target(H, held)
    with pytest.raises(InfeasibleError, match="under the power ceilings"):
        solve(H, target_db, bits, max_antenna_power_dbm=dbm(least_mw) - 0.001)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_one_direction_has_flat_users_and_a_target_on_each_subcarrier(direction):
    H, topology, beta = band(5), Topology.equal(2, 2, 4), np.array([0.04, 0.01])
    target_db = np.random.default_rng(5).uniform(-3, 3, (4, 3))
    beams = solve_direction(direction, H, topology, target_db, beta, METHODS["optimal"])
    assert beams.vectors.shape == (4, 4, 3)
    np.testing.assert_allclose(model_sinr_db(H, topology, beams, beta), target_db, atol=1e-8)
    np.testing.assert_allclose(beams.target_db, target_db.mean(axis=1))
    np.testing.assert_allclose(beams.power_mw, beams.subcarrier_power_mw.mean(axis=1))
    if direction == "uplink":
        best = mmse_combiners(H, topology, beams.subcarrier_power_mw, beta)
        np.testing.assert_allclose(best, beams.vectors, atol=1e-5)
    else:
        antenna_mw = antenna_power_mw(topology, beams.vectors, beta)
        np.testing.assert_allclose(antenna_mw.sum(axis=1), beams.power_mw.reshape(2, 2).sum(axis=1))


@pytest.mark.parametrize("subcarriers", [None, 3])
@pytest.mark.parametrize("seed", range(2))
def test_the_least_peak_matches_a_cone_program_also_under_a_lower_ceiling(seed, subcarriers):
    H = band(seed) if subcarriers else band(seed)[..., 0]
    found = solve(H, 0, 3, objective="peak")
    program = {"least_peak": True, "ceiling_mw": np.ones((2, 4))}
    least_mw = cone_program(H, 0, found.beta, **program).solve(solver="CLARABEL") ** 2
    assert found.antenna_power.max() == pytest.approx(least_mw, rel=2e-6)
    assert least_mw < 0.99 * solve(H, 0, 3).antenna_power.max()
    np.testing.assert_allclose(found.downlink_sinr_db, 0, atol=1e-5)

    ceiling_mw = np.full((2, 4), 100 * least_mw)
    ceiling_mw.flat[found.antenna_power.argmax()] = least_mw / 2
    held = solve(H, 0, 3, objective="peak", max_antenna_power_dbm=dbm(ceiling_mw))
    root = cone_program(H, 0, found.beta, hard_mw=ceiling_mw, **program).solve(solver="CLARABEL")
    assert held.antenna_power.max() == pytest.approx(root**2, rel=2e-6)
    assert root**2 > least_mw and (held.antenna_power <= ceiling_mw).all()


def test_one_subcarrier_is_narrowband_and_a_flat_band_repeats_it():
    H = band(7)[..., 0]
    narrow = solve(H, 2, 3)
    for count in (1, 5):
        wide = solve(H[..., None].repeat(count, -1), 2, 3)
        np.testing.assert_allclose(wide.uplink_power, narrow.uplink_power, rtol=1e-7)
        np.testing.assert_allclose(wide.antenna_power, narrow.antenna_power, rtol=1e-4)


@pytest.mark.parametrize("ceilings", [{}, {"max_user_power_dbm": -5, "max_antenna_power_dbm": -9}])
def test_the_largest_target_is_met_and_a_little_more_is_proved_infeasible(ceilings):
    H = band(8)
    largest = solve(H, "max", 3, **ceilings)
    assert_on_target(H, largest, within_db=1e-4)
    with pytest.raises(InfeasibleError) as refusal:
        solve(H, largest.target_db[0, 0] + 0.03, 3, **ceilings)
    assert refusal.value.max_target_db == pytest.approx(largest.target_db[0, 0], abs=0.011)


@pytest.mark.parametrize("method", ["q-percell", "zf", "mrt", lambda p: solve(p.H, 0, beta=p.beta)])
def test_baselines_and_an_own_solver_meet_the_targets_with_no_less_power(method):
    H = band(9, users=1, antennas=8)
    found = solve(H, 0, 3, method=method)
    assert_on_target(H, found)
    assert found.uplink_power.sum() >= (1 - 1e-9) * solve(H, 0, 3).uplink_power.sum()


def test_many_antennas_in_unequal_cells_are_on_target():
    H = band(10, antennas=120)
    assert_on_target(H, solve(H, 10, 2))
    H[1, 100:] = 0
    unequal = solve([H[0], H[1, :100]], 10, 2, users_per_cell=[2, 2])
    assert unequal.antennas_per_cell == (120, 100)
    assert_on_target(H, unequal)


def test_the_command_takes_a_band_and_the_peak_objective(cli, tmp_path):
    np.savez(tmp_path / "h.npz", H=(H := band(11)), subcarrier_hz=[-1e6, 0, 1e6])
    arguments = "solve", "h.npz", "--target-db", "0", "--objective", "peak", "--out", "out"
    assert "3 subcarriers" in cli(*arguments).stdout
    with np.load(tmp_path / "out/solution.npz") as stored:
        least_mw = solve(H, 0, 3, objective="peak").antenna_power.max()
        assert stored["antenna_power"].max() == pytest.approx(least_mw)
        assert stored["downlink_subcarrier_power"].shape == (2, 2, 3)
