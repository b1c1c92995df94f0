"""Lists of trials on radios that stay open."""

import csv
import json
import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from testbed import Trial
from testbed.records.export import export_run
from testbed.report.run import write_report
from testbed.sim.radio import SimulatedRadio
from tests.trials import DIRECTIONS, edited, errors_db, pause, users_of
from tests.truth import Truth


def regularised(problem, ridge):
    """Regularised zero-forcing, for one user in each cell."""
    beams = [
        np.linalg.solve(H @ H.conj().T + ridge * np.eye(len(H)), H[:, [cell]])
        for cell, H in enumerate(problem.H)
    ]
    return np.stack(beams)


def last_step(result):
    return result.steps["downlink"].measurement


def pilots(result):
    return [result.steps[way].pilots for way in DIRECTIONS]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A session of `lab` that goes from 1 to 4 bits, and then varies the rest."""
    trials = [Trial(bits=bits, target_db=-3) for bits in (1, 2, 3, 4)]
    trials += [
        Trial(bits=4, target_db=2),
        Trial(bits=4, target_db=0, method="mrt", name="Matched"),
        Trial(bits=4, target_db=0, method="q-percell"),
        Trial(bits=4, target_db=8, modulation="qpsk"),
    ]
    folder = tmp_path_factory.mktemp("trials") / "run"
    with testbed.Session("lab", out=folder, seed=1) as session:
        results = session.run(trials)
    return SimpleNamespace(results=results, session=session, run=testbed.open_run(folder))


def test_every_trial_lands_on_its_own_target_through_its_own_converters(recorded):
    truth = Truth(recorded.run.bench)
    for result, bits in zip(recorded.results, [1, 2, 3, 4, 4, 4, 4, 4], strict=True):
        assert np.abs(errors_db(result)).max() < 0.3
        for way in DIRECTIONS:
            steps = result.steps[way]
            weights = recorded.run.weights(steps.measurement)
            assert weights["a"].converter.bits == bits
            assert recorded.run.weights(steps.pilots[0])["a"].converter.bits == bits
            assert truth.sinr_db(weights, way) == pytest.approx(result.trial.target_db, abs=0.3)


def test_a_trial_on_a_known_channel_costs_two_steps_and_other_converters_two_more(recorded):
    *alone, one_method, other_method, data = map(last_step, recorded.results)
    ends = [0, *alone, max(one_method, other_method), data]  # those two take turns
    assert np.diff(ends).tolist() == [10, 4, 4, 4, 2, 2 + 2, 2]


def test_the_record_says_which_trials_shared_a_sounding(recorded):
    rounds = json.loads((recorded.run.folder / "result.json").read_text())["rounds"]
    assert rounds == recorded.results
    assert [each["trial"]["sounded_in_round"] for each in rounds] == [1, 2, 3, 4, 4, 4, 4, 4]
    assert [pilots(each) == pilots(recorded.results[3]) for each in recorded.results] == [
        each.round >= 4 for each in recorded.results
    ]


def test_the_top_of_the_result_describes_the_last_trial(recorded):
    result = recorded.session.result
    assert (result.bits, result.modulation, recorded.run.header.bits) == (4, "qpsk", 3)
    assert result.uplink == recorded.results[-1].uplink and recorded.run.verify() == []


def test_a_replay_gives_each_trial_again_and_a_what_if_changes_each(recorded):
    again = testbed.replay(recorded.run)
    for was, now in zip(recorded.results, again["rounds"], strict=True):
        for key in ("measured_db", "predicted_db"):
            assert users_of(now, key) == pytest.approx(users_of(was, key), abs=1e-3)
        assert now["uplink"]["solver_difference_db"] < 1e-3
    one_bit, *finer = testbed.replay(recorded.run, bits=1).rounds
    assert one_bit.uplink.users == again.rounds[0].uplink.users  # it had those ADCs already
    for now, was in zip(finer, recorded.results[1:], strict=True):
        assert now.trial.bits == 1 and now.downlink.users[0].measured_db is None
        assert now.uplink.users[0].measured_db < was.uplink.users[0].measured_db - 1


def test_the_report_and_the_export_name_the_trials(recorded, tmp_path):
    page = write_report(recorded.run.folder, tmp_path).read_text("utf-8")
    assert all(each.trial.name in page for each in recorded.results)
    with export_run(recorded.run, tmp_path)[0].open(encoding="utf-8-sig") as file:
        rows = {row["trial_name"]: row for row in csv.DictReader(file)}
    assert (rows["Matched"]["trial_method"], rows["Matched"]["ber"]) == ("mrt", "")
    assert rows["optimal, bits=1, target_db=-3"]["trial_bits"] == "1"


def test_a_result_is_still_a_dictionary(recorded):
    result = pickle.loads(pickle.dumps(recorded.results[0]))
    assert json.loads(json.dumps(result)) == result == recorded.results[0]
    assert result.uplink.users[1].power_dbm == result["uplink"]["users"][1]["power_dbm"]
    assert "downlink" in dir(result) and not hasattr(result, "downlnk")


@pytest.mark.libiio
def test_trials_run_through_the_real_driver():
    with testbed.Session("pluto", radios="emulated", record=False) as session:
        trials = [Trial(bits=2, target_db=0), Trial(bits=4, method="zf", name="ZF")]
        coarse, fine = session.run(trials)
    assert np.abs([errors_db(coarse), errors_db(fine)]).max() < 0.3
    assert (fine.trial.name, fine.downlink.users[0].target_db) == ("ZF", 5)


def test_trials_hold_in_wideband_on_unequal_cells_in_a_busy_lab():
    rng = np.random.default_rng(0)
    H = [100 * rng.normal(size=(antennas, 3, 2)) @ [1, 1j] for antennas in (4, 2)]
    H[0][:, 2] /= 10
    H[1][:, :2] /= 10
    bench = edited("lab").model_dump()
    bench["cells"][1]["station"]["antennas"] = 2
    bench["cells"][1]["users"] = bench["cells"][1]["users"][:1]
    bench = type(edited("lab")).model_validate(bench)
    settings = {"channel": H, "subcarriers": 64, "impairments": "busy", "record": False}
    with testbed.Session(bench, **settings) as session:
        trials = [Trial(bits=[2, 4], target_db=[0, -2, 2]), Trial(bits=[2, 4], target_db=1)]
        results = session.run(trials)
    assert users_of(results[0], "measured_db") == pytest.approx(np.array([[0, -2, 2]] * 2), abs=0.3)
    assert users_of(results[1], "measured_db") == pytest.approx(1, abs=0.3)


def test_a_trials_power_does_not_depend_on_what_was_tried_before_it():
    quiet = Trial(target_db=0)
    with testbed.Session("link", bits="inf", record=False) as session:
        first, loud, after = session.run([quiet, Trial(target_db=32), quiet])
    assert loud.levels["a"].rx_gain_db < first.levels["a"].rx_gain_db - 6
    assert after.levels == first.levels
    assert users_of(after, "power_dbm") == pytest.approx(users_of(first, "power_dbm"), abs=0.15)


def test_a_room_that_moves_between_trials_is_sounded_again(airs):
    with testbed.Session(edited("pluto", {"doppler_hz": 0.002}), record=False) as session:
        (first,) = session.run([Trial(target_db=3)])
        pause(airs[0], 60)
        stale, fresh = session.run([Trial(target_db=4), Trial(target_db=5)])
    assert pilots(stale)[0] == pilots(first)[0] and np.abs(errors_db(stale)[0]).max() > 0.5
    assert pilots(fresh)[0] != pilots(first)[0] and np.abs(errors_db(fresh)).max() < 0.3


def test_each_trial_has_a_closed_loop_of_its_own():
    bench = edited("link", {"phase_noise_deg": 2.6})  # the prediction knows nothing of this
    with testbed.Session(bench, bits="inf", record=False) as session:
        (closed,) = session.run([Trial(target_db=14)], rounds=3)
        (opened,) = session.run([Trial(target_db=14, name="another")])
    assert closed.round == 3 and users_of(closed, "correction_db").min() > 0.2
    assert not users_of(opened, "correction_db").any()
    assert np.abs(errors_db(closed)).max() < 0.2 < np.abs(errors_db(opened)).min()


def test_the_distributed_method_is_one_trial_among_others():
    with testbed.Session("pluto", steps=30, downlink_steps=8, target_db=0, record=False) as session:
        results = session.run([Trial(), Trial(method="distributed"), Trial(method="zf")])
    assert [each.uplink.learning_steps for each in results] == [None, 30, None]
    assert [each.trial.sounded_in_round for each in results] == [1, 2, 3]
    assert np.abs([errors_db(each) for each in results]).max() < 0.5


def test_partials_of_one_function_are_compared_under_their_own_names(tmp_path):
    methods = [partial(regularised, ridge=1e-3), partial(regularised, ridge=1e9)]
    compare = [*methods, "zf", Trial(method="mrt", name="Matched")]
    result = testbed.run("pluto", target_db=-3, compare=compare, out=tmp_path)
    nulling, matching, zf, mrt = result.compared
    assert nulling.method.endswith("regularised(ridge=0.001)") and mrt.method == "Matched"
    assert nulling.uplink.total_power_dbm == pytest.approx(zf.uplink.total_power_dbm, abs=0.01)
    assert matching.uplink.total_power_dbm == pytest.approx(mrt.uplink.total_power_dbm, abs=0.01)
    assert [each.method for each in testbed.replay(tmp_path).compared][3] == "Matched"


def test_functions_that_look_alike_are_numbered_and_not_confused():
    trials = [Trial(method=partial(regularised, ridge=np.array(r))) for r in ([1e-3], [1e9])]
    with testbed.Session("pluto", target_db=-3, record=False) as session:
        nulling, matching = session.run(trials)
    assert matching.trial.name == nulling.trial.name + " #2" and pilots(matching) == pilots(nulling)
    assert matching.uplink.total_power_dbm != pytest.approx(nulling.uplink.total_power_dbm, abs=0.1)


@pytest.mark.parametrize("subcarriers", [1, 8])
def test_a_solver_is_told_the_direction_and_the_channels_uncertainty(subcarriers):
    seen = {}

    def matched(problem):
        seen[problem.direction] = problem
        return problem.H

    with testbed.Session("link", method=matched, subcarriers=subcarriers, record=False) as session:
        session.solve()
        channels = session.channels
    assert seen.keys() == set(DIRECTIONS)
    for way, problem in seen.items():
        sounded, uncertainty = getattr(channels, way), getattr(channels, f"{way}_uncertainty")
        assert problem.uncertainty / abs(problem.H) == pytest.approx(uncertainty / abs(sounded))
    testbed.solve(channels.uplink, 0, method=matched)
    assert seen["both"].uncertainty is None


def test_without_the_trim_the_solvers_answer_is_sent_as_it_is(cli, tmp_path):
    # One user on eight antennas makes the 1-bit distortion correlated, which the model leaves out.
    np.save(tmp_path / "h.npy", np.full((1, 8, 1), 30 + 0j))
    words = "run link --channel h.npy --bits 1 --target-db 6 --impairments none --rounds 2"
    bare = json.loads(cli(*words.split(), "--no-trim", "--out", "bare", "--json").stdout)
    solved = testbed.solve(testbed.read_channel(tmp_path / "bare"), 6, bits=1)
    user = bare["uplink"]["users"][0]
    assert bare["trim"] is False and user["correction_db"] == 0
    assert user["power_dbm"] == pytest.approx(10 * np.log10(solved.uplink_power.item()), abs=1e-6)
    assert user["measured_db"] == pytest.approx(user["predicted_db"], abs=0.2)
    assert user["predicted_db"] < 5.5 and user["cause"].startswith("model:")
    assert testbed.replay(tmp_path / "bare").uplink.solver_difference_db < 1e-3


def test_a_trial_that_cannot_be_solved_spoils_no_other(tmp_path):
    def broken(problem):
        raise ZeroDivisionError

    trials = [Trial(target_db=40), Trial(method=broken), Trial(method="mrt")]
    with pytest.raises(KeyboardInterrupt) as stop, testbed.Session("link", out=tmp_path) as session:
        refusal, failure, measured = session.run(trials, return_errors=True)
        with pytest.raises(testbed.InfeasibleError) as raised:
            session.run([Trial(target_db=3), trials[0]])
        (offered,) = session.run([Trial(target_db=refusal.max_target_db)])
        raise KeyboardInterrupt
    assert "ZeroDivisionError" in str(failure) and "trial 2" in raised.value.__notes__[0]
    assert np.abs([errors_db(measured), errors_db(offered)]).max() < 0.5
    assert session.result.rounds_done == 3
    assert "--resume" not in stop.value.__notes__[0]  # it would not repeat these trials


@pytest.mark.parametrize(
    ("trials", "message"),
    [
        ([Trial(), Trial(bits=13)], "1 to 12"),
        ([Trial(), Trial(bits=[2, 3])], "2 values for 1 stations"),
        ([Trial(), Trial(method="optimul")], "did you mean optimal"),
        ([Trial(), Trial(payload="nowhere.bin")], "nowhere.bin"),
        ([Trial(), Trial(method="distributed", target_db="max")], "every channel in one place"),
        ([Trial(), Trial(name="two\nlines")], "one line"),
        ([Trial(), {"bits": 2}], "is not a trial"),
        (Trial(), "a list of trials"),
    ],
)
def test_a_wrong_trial_is_refused_before_any_goes_on_the_air(trials, message, monkeypatch):
    monkeypatch.delattr(SimulatedRadio, "transmit")
    session = testbed.Session("link", record=False)
    with session, pytest.raises(testbed.InputError, match=message):
        session.run(trials)
    assert session.result.rounds_done == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"compare": [Trial(bits=2)]}, "more than its method"),
        ({"compare": [Trial(method=regularised, name="zf")]}, "built-in method"),
        ({"faults": {"dopler_hz": 1}}, "doppler_hz"),
        ({"bitz": 3}, "no setting 'bitz'"),
        ({"check": False}, "no setting 'check'"),
        ({"label": "other"}, "no setting 'label'"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.run("link", record=False, **settings)


def test_keywords_reach_what_only_a_file_could_set(tmp_path):
    faults = {"spur_db": 12}
    result = testbed.run("link", carrier_hz=915e6, symbols=4096, faults=faults, out=tmp_path)
    step = testbed.open_run(tmp_path).step(last_step(result.rounds[0]))
    assert step.settings["a"].carrier_hz == pytest.approx(915e6) and step.period == 4096
    assert any("steady signal" in note for note in result.notes)
