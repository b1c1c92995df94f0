import numpy as np
import pytest

from testbed.errors import InfeasibleError, InputError
from testbed.solver.problem import Names
from testbed.solver.solve import solve
from tests.solver.helpers import channel, cone_program, hard_problem, paper_sinrs


def db(value):
    return 10 * np.log10(value)


def check_downlink(H, solution, ceiling_mw):
    radiated_mw = (1 - solution.beta[:, None]) * (abs(solution.precoders) ** 2).sum(axis=2)
    assert (radiated_mw <= ceiling_mw).all()
    np.testing.assert_allclose(solution.antenna_power, radiated_mw)
    weights = solution.combiners, solution.uplink_power, solution.precoders
    sinr = paper_sinrs(H, solution.beta, *weights)[1]
    np.testing.assert_allclose(sinr, 10 ** (solution.target_db / 10), rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_antenna_ceilings_match_a_cone_program(seed):
    rng = np.random.default_rng(seed)
    cells, antennas = 1 + seed % 3, rng.integers(4, 9)
    H, target_db = channel(rng, cells, 2, antennas), rng.uniform(-5, 1, 2 * cells)
    bits = [2, 3, None, (2, 4, None)[:cells]][seed % 4]
    free = solve(H, target_db, bits)
    # Between the least that any beams need and what the free optimum uses.
    shape_mw = free.antenna_power.max() * rng.uniform(0.7, 1, (cells, antennas))
    least = cone_program(H, target_db, free.beta, shape_mw, least_peak=True).solve("CLARABEL") ** 2
    ceiling_mw = shape_mw * (
        least + rng.uniform(0.02, 0.5) * ((free.antenna_power / shape_mw).max() - least)
    )

    solution = solve(H, target_db, bits, max_antenna_power_dbm=db(ceiling_mw))
    total_mw = cone_program(H, target_db, free.beta, ceiling_mw).solve("CLARABEL")
    assert solution.downlink_power.sum() == pytest.approx(total_mw, rel=1e-5)
    assert total_mw > 1.001 * free.downlink_power.sum()
    assert solution.binding
    check_downlink(H, solution, ceiling_mw)
    np.testing.assert_array_equal(solution.uplink_power, free.uplink_power)
    with pytest.raises(InfeasibleError, match=r"ceilings of station \d antenna \d"):
        solve(H, target_db, bits, max_antenna_power_dbm=db(0.999 * least * shape_mw))


@pytest.mark.parametrize("bits", [2, None])
def test_the_largest_target_under_antenna_ceilings_matches_a_cone_program(bits):
    H, ceiling_mw = (
        channel(np.random.default_rng(3), 2, 2, 5),
        np.array([[0.05], [0.1]]) * np.ones(5),
    )
    solution = solve(H, "max", bits, max_antenna_power_dbm=db(ceiling_mw[:, 0]))
    check_downlink(H, solution, ceiling_mw)
    higher_db = solution.target_db + 0.02
    assert (
        cone_program(H, higher_db, solution.beta, ceiling_mw, least_peak=True).solve("CLARABEL") > 1
    )


@pytest.mark.parametrize("seed", [*range(7), 169])
def test_the_target_in_the_message_works_on_hard_problems(seed):
    H, beta = hard_problem(seed)
    try:
        free = solve(H, 20, beta=beta)
    except InfeasibleError as error:
        free = solve(H, error.max_target_db - 1, beta=beta)
    ceiling_dbm = db(free.antenna_power.max(axis=1)) - 2
    limits = {"max_antenna_power_dbm": ceiling_dbm, "max_user_power_dbm": db(free.uplink_power) + 1}
    with pytest.raises(InfeasibleError) as caught:
        solve(H, 60, beta=beta, **limits)
    solution = solve(H, caught.value.max_target_db, beta=beta, **limits)
    check_downlink(H, solution, 10 ** (ceiling_dbm[:, None] / 10))
    assert (db(solution.uplink_power) <= limits["max_user_power_dbm"]).all()
    with pytest.raises(InfeasibleError):
        solve(H, caught.value.max_target_db + 0.02, beta=beta, **limits)


def test_a_large_network_under_antenna_ceilings():
    H = channel(np.random.default_rng(0), 7, 4, 64)
    ceiling_mw = 0.5 * solve(H, 5, 3).antenna_power.max()
    solution = solve(H, 5, 3, max_antenna_power_dbm=db(ceiling_mw))
    check_downlink(H, solution, ceiling_mw)
    assert len(solution.binding) > 10
    assert solution.steps < 40


def test_ceilings_that_do_not_bind_cost_no_steps():
    H = channel(np.random.default_rng(0), 2, 2, 4)
    free, capped = solve(H, 3, 3), solve(H, 3, 3, max_user_power_dbm=30, max_antenna_power_dbm=30)
    np.testing.assert_array_equal(free.precoders, capped.precoders)
    assert (capped.steps, capped.binding) == (free.steps, ())


def test_power_moves_to_the_antennas_without_a_ceiling():
    solution = solve(np.ones((1, 2, 1)), db(4), max_antenna_power_dbm=[db(0.25), np.inf])
    np.testing.assert_allclose(abs(solution.precoders.ravel()), [0.5, 1.5], rtol=1e-5)
    assert solution.binding == ("station 0 antenna 0",)


@pytest.mark.parametrize("gain_db", [20, -130])
def test_a_user_ceiling_has_a_closed_form(gain_db):
    H = np.full((1, 2, 1), 10 ** (gain_db / 20))
    with pytest.raises(InfeasibleError) as caught:
        solve(H, 40, max_user_power_dbm=3)
    assert 0 < gain_db + 3 + db(2) - caught.value.max_target_db < 0.02
    assert solve(H, caught.value.max_target_db, max_user_power_dbm=3).status == "met"


def test_the_error_names_the_user_whose_own_target_binds():
    H, names = np.diag([1.0, 2.0])[None], Names(["near the wall", "greedy"], ["a"])
    with pytest.raises(InfeasibleError, match=r"ceilings of user greedy\. .* 9.99 dB") as caught:
        solve(H, [0, 20], max_user_power_dbm=10, names=names)
    assert caught.value.binding == ("user greedy",)


def test_the_error_does_not_blame_ceilings_for_what_no_power_cures():
    with pytest.raises(InfeasibleError, match=r"at any power.*before that.*user 0.*more bits"):
        solve(np.ones((1, 2, 1)), 30, 2, max_user_power_dbm=0)


def test_max_needs_something_that_limits_it():
    with pytest.raises(InputError, match="Give a power ceiling"):
        solve(np.eye(2)[None], "max")
