import numpy as np
import pytest

from testbed.errors import InfeasibleError
from testbed.solver.solve import solve
from tests.solver.helpers import channel, hard_problem, paper_sinrs

BASELINES = ("q-percell", "zf", "mrt")


def percell_by_the_text(H, beta, target_db, steps):
    """Step by step: each station's beams from what it knows, and powers from the true SINR."""
    cells, antennas, count = H.shape
    users = count // cells
    power, beams = np.full(count, 1e-3), np.zeros((cells, antennas, users), complex)
    for _ in range(steps):
        for cell in range(cells):
            own = np.arange(count) // users == cell
            mine, rest = ((H[cell] * power * part) @ H[cell].conj().T for part in (own, ~own))
            K = (1 - beta) * mine + np.diag(1 + np.diag(beta * mine + rest))
            beams[cell] = np.linalg.solve(K, H[cell][:, own])
        power = (
            power * 10 ** (target_db / 10) / paper_sinrs(H, beta, beams, power, beams)[0].ravel()
        )
    return power


@pytest.mark.parametrize("seed", range(3))
def test_percell_is_the_method_in_the_text(seed):
    H = channel(np.random.default_rng(seed), 3, 2, 8)
    limit_db = solve(H, "max", 3, method="q-percell").target_db[0, 0]
    solution = solve(H, limit_db - 1, 3, method="q-percell")
    expected = percell_by_the_text(H, solution.beta[0], limit_db - 1, 100)
    np.testing.assert_allclose(solution.uplink_power.ravel(), expected, rtol=1e-5)
    assert solution.uplink_power.sum() > 1.2 * solve(H, limit_db - 1, 3).uplink_power.sum()

    assert solve(H, limit_db + 0.02, 3, method="q-percell").status == "diverged"
    assert solve(H, limit_db + 0.5, 3).status == "met"
    assert (
        percell_by_the_text(H, solution.beta[0], limit_db + 0.5, 100).sum() > 1e4 * expected.sum()
    )


def test_percell_is_optimal_with_one_cell():
    H = channel(np.random.default_rng(0), 1, 3, 4)
    np.testing.assert_allclose(
        solve(H, 2, 3, method="q-percell").uplink_power, solve(H, 2, 3).uplink_power, rtol=1e-6
    )


def test_zero_forcing_has_a_closed_form():
    H = channel(np.random.default_rng(0), 2, 2, 6)
    inverse_gain = np.linalg.inv(H.conj().mT @ H).real[[0, 0, 1, 1], range(4), range(4)]
    solution = solve(H, 10, method="zf")
    np.testing.assert_allclose(solution.uplink_power.ravel(), 10 * inverse_gain)
    np.testing.assert_allclose(solution.downlink_power.ravel(), 10 * inverse_gain)


def test_zero_forcing_spends_few_antennas_on_its_own_and_the_strongest_users():
    H = channel(np.random.default_rng(0), 2, 2, 3)
    H[0, :, 3] *= 30
    heard = abs(solve(H, -10, method="zf").combiners[0, :, 0].conj() @ H[0])
    assert list(heard > 1e-9) == [True, False, True, False]


def test_matched_beams_have_a_closed_form():
    H = np.array([[[1, 0.6], [0, 0.8]]])
    np.testing.assert_allclose(solve(H, 0, method="mrt").uplink_power, 1 / (1 - 0.36))
    diverged = solve(H, 10, method="mrt")
    assert diverged.status == "diverged"
    np.testing.assert_allclose(diverged.uplink_sinr_db, 10 * np.log10(1 / 0.36), atol=0.02)
    capped = solve(H, 0, method="mrt", max_user_power_dbm=0)
    assert (capped.status, set(capped.binding)) == ("missed", {"user 0", "user 1"})
    np.testing.assert_allclose(capped.uplink_sinr_db, 10 * np.log10(1 / 1.36), atol=0.003)
    np.testing.assert_allclose(capped.downlink_sinr_db, 0, atol=1e-9)


@pytest.mark.parametrize("method", BASELINES)
def test_a_baseline_always_gives_usable_weights_under_the_ceilings(method):
    outcomes = set()
    for seed in range(70):
        H, beta = hard_problem(seed)
        ceiling_dbm = 0 if seed % 2 else np.inf
        limits = {"max_user_power_dbm": ceiling_dbm, "max_antenna_power_dbm": ceiling_dbm}
        found = solve(H, 0, beta=beta, method=method, **limits)
        up, down = paper_sinrs(H, beta, found.combiners, found.uplink_power, found.precoders)
        np.testing.assert_allclose(10 * np.log10(up), found.uplink_sinr_db, atol=1e-4)
        np.testing.assert_allclose(10 * np.log10(down), found.downlink_sinr_db, atol=1e-4)
        assert max(found.uplink_power.max(), found.antenna_power.max()) <= 10 ** (ceiling_dbm / 10)
        assert (found.status == "met") == (min(up.min(), down.min()) > 0.9997)
        if found.status == "met":
            assert found.uplink_power.sum() >= solve(H, 0, beta=beta).uplink_power.sum() * (
                1 - 1e-6
            )
        outcomes.add(found.status)
    assert outcomes == {"met", "missed", "diverged"}


@pytest.mark.parametrize("method", BASELINES)
def test_max_is_the_largest_target_that_the_baseline_meets(method):
    H, limits = channel(np.random.default_rng(1), 2, 2, 6), {"max_user_power_dbm": -5}
    found = solve(H, "max", 3, method=method, **limits)
    assert found.status == "met"
    assert solve(H, found.target_db + 0.02, 3, method=method, **limits).status != "met"


@pytest.mark.parametrize("method", ["optimal", "q-icomp", *BASELINES])
def test_ignoring_two_bits_falls_short(method):
    H = channel(np.random.default_rng(0), 2, 2, 8, cross_db=-20)
    found = solve(H, 3, 2, method=method, ignore_quantization=True)
    np.testing.assert_allclose(found.uplink_power, solve(H, 3, method=method).uplink_power)
    up, down = paper_sinrs(H, found.beta, found.combiners, found.uplink_power, found.precoders)
    np.testing.assert_allclose(found.uplink_sinr_db, 10 * np.log10(up))
    np.testing.assert_allclose(found.downlink_sinr_db, 10 * np.log10(down))
    assert found.status == "missed"
    assert max(found.uplink_sinr_db.max(), found.downlink_sinr_db.max()) < 2.5


def test_ignoring_quantisation_still_offers_a_target_that_works():
    H = channel(np.random.default_rng(0), 2, 2, 2)
    with pytest.raises(InfeasibleError) as caught:
        solve(H, 40, 2, ignore_quantization=True)
    assert solve(H, caught.value.max_target_db, 2).status == "met"
