"""Bad arguments, and researchers' own solvers."""

import sys

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.solver.problem import Names
from testbed.solver.solve import solve
from tests.solver.helpers import channel

H = channel(np.random.default_rng(0), 2, 2, 4)


def changed(index, value):
    copy = H.copy()
    copy[index] = value
    return copy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": changed((1, 2, 0), np.nan)}, r"H\[1, 2, 0\], between station 1 and user 0, is NaN"),
        ({"H": changed((0, 1, 3), np.inf)}, r"H\[0, 1, 3\].* is infinite"),
        ({"H": changed((0, 1, 3), 1e200)}, "too large"),
        ({"H": changed((1, slice(None), 3), 0)}, "user 3 and its own station 1, is zero"),
        ({"H": 0 * H, "names": Names("abcd", "xy")}, "user a and its own station x, is zero"),
        ({"H": H[0]}, r"shape \(4, 4\).*H\[None\]"),
        ({"H": H[..., :3]}, r"shape \(2, 4, 3\)"),
        ({"H": H[:0]}, r"shape \(0, 4, 4\)"),
        ({"H": [[[1, 2], [3]]]}, "ragged"),
        ({"H": "channel.npz"}, "must hold numbers"),
        ({"target_db": [1, 2, 3]}, r"one per user \(4 in all\)"),
        ({"target_db": [1, 2]}, "one per user"),
        ({"target_db": [0, 0, np.nan, 0]}, "must lie between"),
        ({"target_db": 1e4}, "must lie between"),
        ({"target_db": "most"}, '"max"'),
        ({"target_db": None}, "real numbers"),
        ({"bits": 0}, "1 to 12"),
        ({"bits": [3, 3, 3]}, "3 values for 2 stations"),
        ({"quantizer": "round"}, "truncate or lloyd-max"),
        ({"beta": 1}, "under 1"),
        ({"beta": [0.1, np.nan]}, "under 1"),
        ({"method": "optimum"}, "did you mean optimal"),
        ({"method": None}, "unknown"),
        ({"max_user_power_dbm": np.nan}, "max_user_power_dbm must lie"),
        ({"max_antenna_power_dbm": [0, 0, 0]}, "or one per station"),
        ({"names": Names(["a"])}, "4 users and 2 stations"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(**{"H": H, "target_db": 0, "bits": 3, **arguments})


def test_any_layout_and_precision_is_read_and_left_alone():
    odd = np.asfortranarray(H.astype(np.complex64))
    odd.flags.writeable = False
    flat = solve(odd, [0, 1, 2, 3], np.array([3, np.inf]))
    shaped = solve(H.tolist(), [[0, 1], [2, 3]], [3, "inf"])
    np.testing.assert_allclose(flat.uplink_power, shaped.uplink_power, rtol=1e-5)


def matched(problem):
    cells, antennas, _ = problem.H.shape
    return problem.H.reshape(cells, antennas, cells, -1)[range(cells), :, range(cells)]


def test_own_beams_get_optimal_power_control():
    def careless(problem):
        beams = 1e-200 * matched(problem)
        problem.H[:], problem.target_db[:] = 0, 50
        return beams

    own, built_in = solve(H, -5, 3, method=careless), solve(H, -5, 3, method="mrt")
    np.testing.assert_allclose(own.downlink_power, built_in.downlink_power)
    assert (own.status, own.method.split(":")[1]) == ("met", "careless")


def test_own_powers_are_kept_but_held_to_the_ceilings():
    def flat_out(problem):
        return matched(problem), [[0.5, 2], [0, 1]], np.array([1e-3, 1e-3, 30, 10])

    found = solve(H, -5, 3, method=flat_out, max_user_power_dbm=0, max_antenna_power_dbm=0)
    np.testing.assert_array_equal(found.uplink_power, [[0.5, 1], [0, 1]])
    np.testing.assert_allclose(found.downlink_power[0], 1e-3)
    assert found.downlink_power[1, 0] == pytest.approx(3 * found.downlink_power[1, 1])
    assert 0.999 < found.antenna_power.max() <= 1
    assert found.status == "missed"
    assert np.isfinite(found.uplink_sinr_db).all()


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda p: None, "must hold numbers, not None"),
        (lambda p: p.H, r"here \(2, 4, 2\)"),
        (lambda p: matched(p) * np.nan, "not finite"),
        (lambda p: matched(p) * [1, 0], "does not reach user 1"),
        (lambda p: (matched(p), 1), "returned 2 values"),
        (lambda p: (matched(p), np.ones(3), np.ones(4)), "uplink power.*shape"),
        (lambda p: (matched(p), np.ones(4), -np.ones(4)), "downlink power.*not negative"),
        (lambda p: 1 // 0, r"raised ZeroDivisionError.*test_input.py, line \d+"),
        (lambda p: np.linalg.inv(p.H[..., :1]), r"LinAlgError.*test_input.py, line \d+"),
        (lambda p: sys.exit(0), "raised SystemExit"),
        (lambda: 0, "raised TypeError"),
    ],
)
def test_a_faulty_solver_is_reported(solver, message):
    with pytest.raises(InputError, match=message):
        solve(H, 0, 3, method=solver)


@pytest.mark.parametrize(
    ("method", "source", "message"),
    [
        ("absent_solver:f", "", "no module absent_solver"),
        ("own_a:f", "g = 1", "has no function f"),
        ("own_b:f", "def f(:", "SyntaxError"),
        ("own_c:f", "import absent_library", r"absent_library.*own_c.py, line 1"),
        ("own_d:", "", "write module:function"),
    ],
)
def test_a_solver_that_cannot_be_imported(tmp_path, monkeypatch, method, source, message):
    monkeypatch.chdir(tmp_path)
    if source:
        (tmp_path / f"{method.split(':')[0]}.py").write_text(source)
    with pytest.raises(InputError, match=message):
        solve(H, 0, 3, method=method)
    assert str(tmp_path) not in sys.path
