"""The exact solver against the authors' code, a cone program, closed forms and its own proofs."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.dsp.converters import Converter
from testbed.errors import ConvergenceError, InfeasibleError
from testbed.model.network import Topology
from testbed.solver import newton, optimal
from testbed.solver.directions import (
    solve_direction,
)
from testbed.solver.methods import METHODS
from testbed.solver.model import downlink_sinr, uplink_sinr
from testbed.solver.solve import solve
from tests.solver.helpers import channel, cone_program, gaussian, hard_problem, paper_sinrs

# Channels, and the powers that the MATLAB code of Cho, Choi and Evans finds for them.
CASES = sorted((Path(__file__).parent / "cases").glob("*.npz"))
seeds = st.integers(0, 10**6)


def limit_or_met(H, beta, target_db):
    """The largest common target if the solver refuses; else None, once the answer is checked."""
    try:
        solution = solve(H, target_db, beta=beta)
    except InfeasibleError as error:
        return error.max_target_db
    up = solution.uplink_power
    for sinr in paper_sinrs(H, beta, solution.combiners, up, solution.precoders):
        assert abs(sinr / 10 ** (solution.target_db / 10) - 1).max() < 1e-6
    assert abs(solution.downlink_power.sum() / up.sum() - 1) < 1e-6
    return None


@pytest.mark.parametrize("method", ["optimal", "q-icomp"])
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_matches_the_authors_code(path, method):
    with np.load(path) as case:
        H, beta = case["H"], case["beta"]
        solution = solve(H, case["target_db"], beta=beta, method=method)
        np.testing.assert_allclose(solution.uplink_power, case["uplink_power"], rtol=1e-6)
        assert solution.status == "met"
        assert solution.steps <= 6 if method == "optimal" else solution.steps > 6
        if beta > 0:
            with pytest.raises(InfeasibleError, match="at any power") as caught:
                solve(H, case["max_target_db"] + 0.01, beta=beta, method=method)
            assert 0 < case["max_target_db"] - caught.value.max_target_db < 0.02
            assert f"{caught.value.max_target_db:.2f} dB" in str(caught.value)


def test_all_seven_cases_are_there():
    assert len(CASES) == 7


@pytest.mark.parametrize("seed", range(4))
def test_matches_a_cone_program(seed):
    rng = np.random.default_rng(seed)
    H, target_db = channel(rng, 2, 2, 3 + seed), rng.uniform(-4, 2, 4)
    solution = solve(H, target_db, [(2, 4), (3, None), 3, None][seed])
    total_mw = cone_program(H, target_db, solution.beta).solve(solver="CLARABEL")
    assert solution.downlink_power.sum() == pytest.approx(total_mw, rel=1e-6)
    assert solution.uplink_power.sum() == pytest.approx(total_mw, rel=1e-6)


@pytest.mark.parametrize("block", range(4))
def test_meets_or_refuses_a_thousand_hard_problems(block):
    limited = 0
    for seed in range(250 * block, 250 * (block + 1)):
        H, beta = hard_problem(seed)
        limit_db = limit_or_met(H, beta, 45)
        if limit_db is not None:
            limited += 1
            rng = np.random.default_rng(seed)
            assert limit_or_met(H, beta, limit_db - rng.choice([0, 0.04, 3, 20])) is None
            if seed % 2:
                assert limit_or_met(H, beta, limit_db + 0.02) == limit_db
            else:
                limit_or_met(H, beta, limit_db + rng.uniform(-6, 3, H.shape[2]))
    assert limited > 150


@pytest.mark.parametrize("seed", range(10))
def test_the_papers_iteration_runs_away_just_over_the_limit_and_not_under_it(seed):
    rng = np.random.default_rng(seed)
    H, beta = channel(rng, 2, 2, 2), [0, 0.1][seed % 2]
    limit_db = limit_or_met(H, beta, 45)

    def growth(target_db):
        power, scale = np.ones(4), (1 - beta) * (1 + 10 ** (-target_db / 10))
        for _ in range(300):
            received = (H * power) @ H.conj().mT
            K = (1 - beta) * received + beta * received * np.eye(2)
            quadratic = np.vecdot(H, np.linalg.solve(K, H), axis=1).real[[0, 0, 1, 1], range(4)]
            power, previous = 1 / (scale * quadratic), power
        return power / previous

    assert growth(limit_db).max() < 1 < growth(limit_db + 0.02).min()


@given(seeds)
def test_the_limit_does_not_depend_on_any_users_or_antennas_gain(seed):
    (H, beta), rng = hard_problem(seed), np.random.default_rng(seed)
    scaled = H * 10 ** (rng.uniform(-1, 1, (*H.shape[:2], 1)) + rng.uniform(-2, 2, H.shape[2]))
    limits = [newton.limit_db(newton.Network.of(links, beta)) for links in (H, scaled)]
    assert limits[0] == pytest.approx(limits[1], abs=0.003)


@pytest.mark.parametrize("seed", range(20))
def test_enough_antennas_and_perfect_converters_have_no_limit_even_with_unheard_links(seed):
    rng = np.random.default_rng(seed)
    H = channel(rng, 3, 1, 9) * ((rng.random((3, 3)) < 0.5) | np.eye(3, dtype=bool))[:, None]
    assert limit_or_met(H, 0, 80) is None


@given(seeds)
def test_a_links_phase_changes_nothing_and_the_totals_are_equal(seed):
    rng = np.random.default_rng(seed)
    H, target_db = channel(rng, 3, 2, 8), rng.uniform(-8, -2, 6)
    turned = H * np.exp(2j * np.pi * rng.random((3, 1, 6)))
    first, second = (solve(links, target_db, (2, 3, None)) for links in (H, turned))
    np.testing.assert_allclose(first.uplink_power, second.uplink_power, rtol=1e-9)
    np.testing.assert_allclose(first.downlink_power, second.downlink_power, rtol=1e-9)
    assert first.uplink_power.sum() == pytest.approx(first.downlink_power.sum(), rel=1e-9)


def test_one_user_has_a_closed_form():
    antennas, gain, beta, target = 4, 50, Converter(2).beta, 10**0.5
    H = np.full((1, antennas, 1), np.sqrt(gain))
    solution = solve(H, 5, 2)
    power_mw = target / (gain * ((1 - beta) * antennas - target * beta))
    assert solution.uplink_power.item() == pytest.approx(power_mw)
    np.testing.assert_allclose(solution.antenna_power, power_mw / antennas)
    limit_db = 10 * np.log10(antennas * (1 - beta) / beta)
    assert 0 < limit_db - solve(H, "max", 2).target_db.item() < 0.02


def test_cells_that_do_not_hear_each_other_solve_as_if_alone():
    rng = np.random.default_rng(1)
    alone = [channel(rng, 1, 3, 4) for _ in range(2)]
    H = np.zeros((2, 4, 6), complex)
    H[0, :, :3], H[1, :, 3:] = alone[0][0], alone[1][0]
    expected = [
        solve(links, 0, bits).uplink_power[0] for links, bits in zip(alone, (2, 5), strict=True)
    ]
    np.testing.assert_allclose(solve(H, 0, (2, 5)).uplink_power, expected, rtol=1e-9)
    assert solve(H, "max", (2, 5)).target_db[0, 0] == solve(alone[0], "max", 2).target_db[0, 0]


@given(seeds)
def test_the_model_is_the_papers_for_any_weights(seed):
    rng = np.random.default_rng(seed)
    H, beta, power_mw = channel(rng, 3, 2, 4), rng.uniform(0, 0.4, 3), rng.random((3, 2))
    combiners, precoders = gaussian(rng, 2, 3, 4, 2)
    up, down = paper_sinrs(H, beta, combiners, power_mw, precoders)
    np.testing.assert_allclose(uplink_sinr(H, combiners, power_mw, beta), up)
    np.testing.assert_allclose(downlink_sinr(H, precoders, beta), down)


def test_each_direction_alone_skips_the_others_ceilings():
    H = channel(np.random.default_rng(2), 2, 2, 4)
    both = solve(H, 3, 3)
    # Each ceiling just suits its own direction, and has the wrong length for the other.
    topology, user_dbm = Topology.equal(2, 2, 4), 10 * np.log10(both.uplink_power.ravel()) + 0.1
    station_dbm = 10 * np.log10(both.antenna_power.max(axis=1)) + 0.1
    up = solve_direction(
        "uplink", H[..., None], topology, 3, both.beta, METHODS["optimal"], ceiling_dbm=user_dbm
    )
    down = solve_direction(
        "downlink",
        H[..., None],
        topology,
        3,
        both.beta,
        METHODS["optimal"],
        ceiling_dbm=station_dbm,
    )
    np.testing.assert_allclose(up.power_mw, both.uplink_power.ravel())
    np.testing.assert_allclose(np.linalg.norm(up.vectors, axis=0), 1)
    np.testing.assert_allclose(down.vectors[..., 0], np.hstack(both.precoders))


@pytest.mark.parametrize(("module", "method"), [(newton, "optimal"), (optimal, "q-icomp")])
def test_running_out_of_steps_is_not_called_infeasible(monkeypatch, module, method):
    monkeypatch.setattr(module, "_MAX_STEPS", 2)
    with pytest.raises(ConvergenceError):
        solve(channel(np.random.default_rng(2), 2, 2, 4), 3, 3, method=method)


@pytest.mark.parametrize(
    ("name", "total_dbm", "limit_db"),
    [("techtile_2cells", -28.456, 20.24), ("renew_1cell", -25.162, 18.43)],
)
def test_measured_channels(reference_data, name, total_dbm, limit_db):
    with np.load(reference_data / "channels" / f"{name}.npz") as file:
        H = file["H"]
    assert 10 * np.log10(solve(H, 5, 3).uplink_power.sum()) == pytest.approx(total_dbm, abs=0.001)
    assert solve(H, "max", 3).target_db[0, 0] == pytest.approx(limit_db, abs=0.02)
