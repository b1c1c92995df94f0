"""Cells of unequal size, against answers that pad nothing."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

import testbed
from testbed.errors import InfeasibleError, InputError
from testbed.model.network import Topology
from testbed.records.channels import ChannelFile
from testbed.records.solved import SolveSettings
from testbed.solver.channel import checked_channel
from testbed.solver.directions import (
    antenna_power_mw,
    mmse_combiners,
    model_sinr_db,
    solve_direction,
)
from testbed.solver.distributed import own_cell_precoders, reciprocal_precoders
from testbed.solver.methods import METHODS
from testbed.solver.power import under_ceilings
from testbed.solver.problem import Names
from testbed.solver.solve import solve
from testbed.study.modelled import solve_separately
from tests.solver.helpers import cone_program, gaussian


def db(value):
    return 10 * np.log10(value)


def stations(rng, antennas, users, spread_db=3):
    """Each station's (its antennas, all users), weaker for the other cells' users."""
    serving = np.repeat(np.arange(len(users)), users)
    gain_db = [
        10 * (serving == c) + rng.normal(0, spread_db, sum(users)) for c in range(len(users))
    ]
    return [
        gaussian(rng, n, sum(users)) * 10 ** (g / 20)
        for n, g in zip(antennas, gain_db, strict=True)
    ]


def flat(values, sizes):
    return np.concatenate([row[:size] for row, size in zip(values, sizes, strict=True)])


def sinrs_db(H, found):
    """Both directions' SINRs from the paper's covariances, after checking the padding."""
    users, count = found.users_per_cell, H[0].shape[1]
    power, up, heard, distortion = flat(found.uplink_power, users), [], [], np.zeros(count)
    for cell, (links, beta) in enumerate(zip(H, found.beta, strict=True)):
        for beams in (found.combiners[cell], found.precoders[cell]):
            assert not beams[len(links) :].any() and not beams[:, users[cell] :].any()
        F, W = (b[cell, : len(links), : users[cell]] for b in (found.combiners, found.precoders))
        for f in F.T:
            k, seen = len(up), (1 - beta) * power * abs(f.conj() @ links) ** 2
            rest = np.delete(seen, k).sum() + abs(f) ** 2 @ (1 + beta * abs(links) ** 2 @ power)
            up.append(seen[k] / rest)
        heard.append(abs((1 - beta) * links.conj().T @ W) ** 2)
        distortion += (1 - beta) * beta * abs(links.T) ** 2 @ (abs(W) ** 2).sum(axis=1)
    signal = np.diag(heard := np.hstack(heard))
    return db(np.array([up, signal / ((heard - np.diag(signal)).sum(axis=1) + distortion + 1)]))


H = stations(np.random.default_rng(0), (4, 2), (3, 1))
PADDED = np.array([H[0], np.pad(H[1], ((0, 2), (0, 0)))])
USERS = {"users_per_cell": [3, 1]}
SHAPES = [((4, 2), (3, 1)), ((2, 9, 5), (1, 3, 2)), ((6, 6), (1, 4)), ((3, 8), (2, 2))]


@pytest.mark.parametrize("method", ["optimal", "q-icomp"])
@pytest.mark.parametrize("seed", range(4))
def test_both_directions_match_a_cone_program(seed, method):
    rng, (antennas, users) = np.random.default_rng(seed), SHAPES[seed]
    H, target_db = stations(rng, antennas, users), rng.uniform(-5, 0, sum(users))
    found = solve(H, target_db, (2, None, 4)[: len(H)], users_per_cell=users, method=method)
    program = cone_program(H, target_db, found.beta, users=users)
    assert found.downlink_power.sum() == pytest.approx(program.solve("CLARABEL"), rel=1e-6)
    assert found.uplink_power.sum() == pytest.approx(program.value, rel=1e-6)
    # The multiplier of a user's cone is 2 λ times the cone's norm: strong duality, user by user.
    cones = program.constraints[1:]
    uplink_mw = [cone.dual_value / (2 * cone.args[0].value) for cone in cones]
    np.testing.assert_allclose(flat(found.uplink_power, users), np.ravel(uplink_mw), rtol=1e-3)
    np.testing.assert_allclose(sinrs_db(H, found), [target_db] * 2, atol=1e-5)
    assert (found.antennas_per_cell, found.users_per_cell) == (antennas, users)


@pytest.mark.parametrize("seed", range(4))
def test_antenna_ceilings_match_a_cone_program(seed):
    rng, (antennas, users) = np.random.default_rng(seed), SHAPES[seed]
    H, options = stations(rng, antennas, users), {"bits": 3, "users_per_cell": users}
    free = solve(H, -2, **options)
    shape_mw = [rng.uniform(0.7, 1, n) for n in antennas]
    least = cone_program(H, -2, free.beta, shape_mw, True, users).solve("CLARABEL") ** 2
    level = 0.8 * least + 0.2 * (flat(free.antenna_power, antennas) / np.hstack(shape_mw)).max()
    ceiling_mw = level * np.hstack(shape_mw)

    found = solve(H, -2, max_antenna_power_dbm=db(ceiling_mw), **options)
    total_mw = cone_program(H, -2, free.beta, ceiling_mw, users=users).solve("CLARABEL")
    assert found.downlink_power.sum() == pytest.approx(total_mw, rel=1e-5)
    assert total_mw > 1.001 * free.downlink_power.sum()
    load = flat(found.antenna_power, antennas) / ceiling_mw
    names = [
        f"station {cell} antenna {n}" for cell, size in enumerate(antennas) for n in range(size)
    ]
    assert load.max() <= 1 and list(found.binding) == np.array(names)[load > 0.9954].tolist()

    best = solve(H, "max", max_antenna_power_dbm=db(ceiling_mw), **options)
    assert sinrs_db(H, best) == pytest.approx(best.target_db[0, 0], abs=1e-5)
    higher = cone_program(H, best.target_db[0, 0] + 0.02, free.beta, ceiling_mw, True, users)
    assert higher.solve("CLARABEL") > 1
    with pytest.raises(InfeasibleError, match=r"target of -2 dB .* ceilings of station"):
        solve(H, -2, max_antenna_power_dbm=db(0.999 * least * np.hstack(shape_mw)), **options)


def test_random_problems_are_met_or_refused_with_a_target_that_works():
    refused = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        antennas, users = rng.integers(1, [[13], [4]], (2, rng.integers(2, 5)))
        H = stations(rng, antennas, users, spread_db=rng.choice([3, 25]))
        options = {"beta": rng.choice([0, 0, 0.12, 5e-7]), "users_per_cell": users}
        if seed % 5 == 0:
            options |= {"max_user_power_dbm": 10, "max_antenna_power_dbm": 5}
        try:
            found = solve(H, 45, **options)
        except InfeasibleError as error:
            refused += 1
            found = solve(H, error.max_target_db, **options)
            with pytest.raises(InfeasibleError):
                solve(H, error.max_target_db + 0.02, **options)
        assert sinrs_db(H, found) == pytest.approx(found.target_db[0, 0], abs=1e-4), seed
    assert refused > 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("target_db", [-6, "max"])
def test_every_method_meets_its_targets_under_the_ceilings_in_every_form(method, target_db):
    options = {"method": method, "max_user_power_dbm": -5, "max_antenna_power_dbm": [-5, -8]}
    found = solve(H, target_db, 3, **USERS, **options)
    true_db = sinrs_db(H, found)
    reported = [flat(sinr_db, (3, 1)) for sinr_db in (found.uplink_sinr_db, found.downlink_sinr_db)]
    np.testing.assert_allclose(reported, true_db, atol=1e-6)
    if (method, target_db) != ("distributed", "max"):  # which has no beams for antenna ceilings
        assert found.status == "met"
        assert true_db.min() > found.target_db[0, 0] - METHODS[method].met_within_db
    assert db(found.uplink_power.max()) <= -5 + 1e-9
    assert (db(found.antenna_power.max(axis=1)) <= np.array([-5, -8]) + 1e-9).all()
    for name in (
        "uplink_power",
        "downlink_power",
        "target_db",
        "uplink_sinr_db",
        "downlink_sinr_db",
    ):
        assert not getattr(found, name)[1, 1:].any()
    for sizes in (USERS, USERS | {"antennas_per_cell": [4, 2]}):
        again = solve(PADDED, target_db, 3, **sizes, **options)
        np.testing.assert_array_equal(again.precoders, found.precoders)


@pytest.mark.parametrize("method", ["optimal", "q-percell", "zf", "mrt"])
def test_cells_that_do_not_hear_each_other_solve_as_if_alone(method):
    apart = [H[0] * [1, 1, 1, 0], H[1] * [0, 0, 0, 1]]
    found = solve(apart, -5, 3, method=method, **USERS)
    alone = [solve(own[None], -5, 3, method=method) for own in (H[0][:, :3], H[1][:, 3:])]
    expected = np.concatenate([each.downlink_power[0] for each in alone])
    np.testing.assert_allclose(flat(found.downlink_power, (3, 1)), expected, rtol=1e-6)


def test_zero_forcing_counts_a_stations_own_antennas():
    heard = abs(solve(H, -10, method="zf", **USERS).combiners[1, :2, 0].conj() @ H[1])
    assert np.flatnonzero(heard < 1e-9).tolist() == [abs(H[1][:, :3] ** 2).sum(axis=0).argmax()]


def test_values_for_each_user_may_be_flat_or_padded():
    by_user = solve(H, [-1, -2, -3, -4], 3, max_user_power_dbm=[9, 9, 9, 9], **USERS)
    ceiling_dbm = [[9, 9, 9], [9, -np.inf, 0]]
    by_cell = solve(H, [[-1, -2, -3], [-4, np.nan, 0]], 3, max_user_power_dbm=ceiling_dbm, **USERS)
    np.testing.assert_array_equal(by_cell.uplink_power, by_user.uplink_power)
    assert by_cell.target_db.tolist() == [[-1, -2, -3], [-4, 0, 0]]


def test_messages_name_the_right_user():
    options = {"users_per_cell": [1, 3], "names": Names("wxyz", "ab")}
    with pytest.raises(InfeasibleError, match=r"a target of -9 dB .* ceilings of user x\. "):
        solve(H, -9, max_user_power_dbm=[50, -60, 50, 50], **options)
    with pytest.raises(InputError, match="user x and its own station b, is zero"):
        solve([H[0], H[1] * [1, 0, 1, 1]], 0, **options)


def test_a_researchers_solver_gets_the_sizes_and_its_padding_is_ignored():
    def matched(problem):
        beams, first = np.full((2, 4, 3), np.nan, complex), 0
        for cell, users in enumerate(problem.users_per_cell):
            antennas = problem.antennas_per_cell[cell]
            beams[cell, :antennas, :users] = problem.H[cell, :antennas, first : first + users]
            first += users
        return beams

    def nested(problem):
        return testbed.solve(problem.H, problem.target_db, beta=problem.beta)

    for own, built_in in ((matched, "mrt"), (nested, "optimal")):
        found, expected = (solve(H, -6, 3, method=method, **USERS) for method in (own, built_in))
        np.testing.assert_allclose(found.precoders, expected.precoders)
    loud = solve(H, 0, method=lambda p: (matched(p), [1, 2, 3, 4], np.ones((2, 3))), **USERS)
    assert loud.uplink_power.tolist() == [[1, 2, 3], [4, 0, 0]]
    assert loud.downlink_power.tolist() == [[1, 1, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("channel", "sizes", "message"),
    [
        (H, {}, "Give users_per_cell"),
        (PADDED, {"antennas_per_cell": [4, 2]}, "Give users_per_cell"),
        (H, {"users_per_cell": [3, 2]}, "add up to the channel's 4"),
        (H, {"users_per_cell": [4, 0]}, "whole number from 1"),
        (H, {"users_per_cell": [2.5, 1.5]}, "whole number from 1"),
        (H, {"users_per_cell": [np.inf, np.nan]}, "whole number from 1"),
        (H, {"users_per_cell": 2}, "each of 2 cells"),
        (H, {"users_per_cell": "3,1"}, "real numbers"),
        (H, USERS | {"antennas_per_cell": [2, 4]}, "spare rows must be zero"),
        (H, USERS | {"antennas_per_cell": [5, 2]}, "the channel's 4"),
        ([H[0][:, :3], H[1][:, 3:]], USERS, "the other cells' users included"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(channel, sizes, message):
    with pytest.raises(InputError, match=message):
        solve(channel, 0, 3, **sizes)


def test_a_channel_that_was_read_is_never_split_evenly(tmp_path):
    np.savez(tmp_path / "channel.npz", H=PADDED, antennas_per_cell=[4, 2], **USERS)
    read, expected = testbed.read_channel(tmp_path), solve(H, -3, 3, **USERS).precoders
    np.testing.assert_array_equal(solve(read, -3, 3).precoders, expected)
    copies = (1 * read, read[:], list(read), copy.deepcopy(read), pickle.loads(pickle.dumps(read)))
    for derived in copies:
        with pytest.raises(InputError, match="Give users_per_cell"):
            solve(derived, -3, 3)
        found = solve(derived, -3, 3, users_per_cell=read.users_per_cell)
        np.testing.assert_array_equal(found.precoders, expected)
    assert isinstance(abs(read).max(), float)


def test_a_solution_made_without_its_sizes_has_equal_cells():
    found = solve(PADDED, -9, 3)
    first = testbed.Solution(*dataclasses.astuple(found)[:13])
    assert (first.antennas_per_cell, first.users_per_cell) == ((4, 4), (2, 2))
    assert dataclasses.replace(solve(H, -9, 3, **USERS), steps=0).users_per_cell == (3, 1)


def test_separate_channels_share_one_largest_target():
    other = stations(np.random.default_rng(1), (4, 2), (3, 1))
    stored = ChannelFile(PADDED, *checked_channel(other, **USERS))
    found = solve_separately(stored, "max", SolveSettings(bits=3))
    assert found.status == "met" and found.target_db[0, 0] > 0
    assert sinrs_db(H, found)[0] == pytest.approx(found.target_db[0, 0], abs=1e-5)
    assert sinrs_db(other, found)[1] == pytest.approx(found.target_db[0, 0], abs=1e-5)


def test_one_direction_at_a_time_on_a_flat_list_of_users():
    topology, both = Topology((4, 2), (3, 1)), solve(H, [0, -1, -2, -3], 3, **USERS)
    target_db, beta = np.array([0.0, -1, -2, -3]), both.beta
    channel = PADDED[..., None]
    up = solve_direction("uplink", channel, topology, target_db, beta, METHODS["optimal"])
    down = solve_direction("downlink", channel, topology, target_db, beta, METHODS["optimal"])
    for beams in (up, down):
        assert model_sinr_db(channel, topology, beams, beta)[:, 0] == pytest.approx(target_db)
    combiners = mmse_combiners(channel, topology, up.subcarrier_power_mw, beta)
    np.testing.assert_allclose(combiners, up.vectors, atol=1e-5)
    antenna_mw = antenna_power_mw(topology, down.vectors, beta)
    np.testing.assert_allclose(antenna_mw, both.antenna_power)
    ceiling_mw = antenna_mw.max(axis=1) * [2, 0.25]
    limited_mw = under_ceilings(topology, down.power_mw, antenna_mw / ceiling_mw[:, None])
    np.testing.assert_allclose(limited_mw, down.power_mw * [1, 1, 1, 0.25])


def test_a_cells_own_precoders():
    rng, uplink = np.random.default_rng(2), H[0][:, :3]
    best = solve(uplink[None], -3, 3)
    own = own_cell_precoders(uplink, best.beta[0], np.full(3, 10**-0.3))
    np.testing.assert_allclose(own, best.combiners[0], atol=1e-6)
    # Through other chains, the precoders give an unseen user what the combiners took from it.
    chains = np.exp(2j * np.pi * rng.random((4, 1)))
    precoders = reciprocal_precoders(own, uplink, chains * uplink * gaussian(rng, 3))
    np.testing.assert_allclose(abs(precoders.conj().T @ (chains * H[0])), abs(own.conj().T @ H[0]))
