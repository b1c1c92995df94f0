import csv
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import testbed
from testbed.bus import analysis_messages as s
from testbed.bus.messages import Acquired
from testbed.bus.wire import decode
from testbed.control import rig
from testbed.errors import BusError, InputError
from testbed.model.results import StepNumbers
from testbed.node.launch import open_nodes
from testbed.node.node import Node
from testbed.records.export import export_run
from testbed.records.run import result_of
from testbed.report.run import write_report
from tests.solver.test_distributed_station import gaussian
from tests.trials import DIRECTIONS, edited, errors_db, pause, users_of
from tests.truth import Truth

QUICK = {"symbols": 4096, "pilot_symbols": 2048, "method": "distributed"}
CROWDED = {"shared_antennas": True, "board": "generic", "antennas": 6}


def quick(name="pluto", steps=20, **tables):
    learning = {"pilots": 200, "steps": steps, "downlink_steps": min(steps, 12)}
    return edited(name, experiment=QUICK, distributed=learning, **tables)


def crowded_channel():
    """Each station hears the other cell's user better than its own, and from a similar side."""
    own, aside = np.linalg.qr(gaussian(np.random.default_rng(3), 2, 6, 2))[0].transpose(2, 0, 1)
    other = 0.7 * own + aside
    return 700 * np.array([[own[0], other[0]], [other[1], own[1]]]).mT


def watched(bench, **options):
    """A run, and every message that crossed the bus, with whether a node was sent it."""
    frames = []
    with pytest.MonkeyPatch.context() as patch:
        tapped = partial(
            open_nodes, tap=lambda name, way, each: frames.append((each, way == "sent"))
        )
        patch.setattr(rig, "open_nodes", tapped)
        result = testbed.run(bench, **options)
    return result, [(decode(each)[0], sent) for each, sent in frames]


def arrays_in(value):
    if isinstance(value, BaseModel):
        for field in vars(value).values():
            yield from arrays_in(field)
    elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
        for item in value:
            yield from arrays_in(item)
    elif isinstance(value, np.ndarray | tuple):
        yield np.asarray(value)


def likeness(messages, link):
    """How nearly any array holds this vector: as one of its columns, or as its strongest part."""
    best = 0.0
    for array in (a for m in messages for a in arrays_in(m) if a.dtype.kind == "c"):
        for axis in np.flatnonzero(np.array(array.shape) == len(link)):
            columns = np.moveaxis(array, axis, 0).reshape(len(link), -1)
            if columns.shape[1] > 16:
                columns = np.linalg.eigh(columns @ columns.conj().T)[1][:, -1:]
            norms = np.linalg.norm(columns, axis=0) * np.linalg.norm(link) + 1e-30
            best = max(best, (abs(link.conj() @ columns) / norms).max())
    return best


def true_state(result, direction, record=-1):
    run = testbed.open_run(result.folder)
    weights = run.weights(result["rounds"][record]["steps"][direction]["measurement"])
    truth = Truth(run.bench)
    return truth.sinr_db(weights, direction), truth.channel(weights, direction)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return testbed.run(quick("lab"), out=tmp_path_factory.mktemp("lab"), rounds=2)


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    bench = quick(station=CROWDED)
    out = tmp_path_factory.mktemp("crowded")
    return watched(bench, out=out, channel=crowded_channel(), downlink="reciprocal")


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_the_lab_truly_lands_on_target_near_the_least_power(lab, direction):
    true_db, H = true_state(lab, direction, record=0)
    first = lab["rounds"][0]
    assert true_db == pytest.approx(5, abs=0.5)
    assert users_of(first, "measured_db")[DIRECTIONS.index(direction)] == pytest.approx(
        true_db, abs=0.35
    )
    least_dbm = 10 * np.log10(testbed.solve(H, 5, 3).uplink_power.sum())
    assert first[direction]["total_power_dbm"] == pytest.approx(least_dbm, abs=0.5)


def test_a_later_round_follows_the_measured_sinr_without_learning_again(lab):
    first, second = lab["rounds"]
    change_db = users_of(second, "power_dbm") - users_of(first, "power_dbm")
    assert change_db == pytest.approx(-0.8 * errors_db(first), abs=1e-6)
    assert first["sounded"] and not second["sounded"]


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_stations_null_users_whose_channels_they_are_never_told(crowded, direction):
    result, _ = crowded
    true_db, H = true_state(result, direction)
    assert testbed.solve(H, 5, 3, method="mrt").status == "diverged"
    assert true_db == pytest.approx(5, abs=0.5)
    least_dbm = 10 * np.log10(testbed.solve(H, 5, 3).uplink_power.sum())
    assert result[direction]["total_power_dbm"] < least_dbm + 0.7


def assert_only_own_channels(result, messages):
    # The largest arrays are a station's pilot precoders, 6 × 6.
    assert max(array.size for message in messages for array in arrays_in(message)) == 36
    for direction in DIRECTIONS:
        H = true_state(result, direction)[1]
        assert all(likeness(messages, H[cell, :, 1 - cell]) < 0.9 for cell in (0, 1))
    H = true_state(result, "uplink")[1]
    assert all(likeness(messages, H[cell, :, cell]) > 0.98 for cell in (0, 1))


def test_no_sample_and_no_cross_cell_channel_reaches_a_node(crowded):
    result, messages = crowded
    kinds = {message.kind for message, _ in messages}
    assert {"learn", "learnt", "measured"} <= kinds and not kinds & {"capture", "captured"}
    assert_only_own_channels(result, [message for message, sent in messages if sent])


def test_with_no_captures_kept_none_crosses_the_bus_and_nothing_else_changes(crowded, tmp_path):
    bench = quick(station=CROWDED, recording={"captures": "none"})
    result, messages = watched(
        bench, out=tmp_path, channel=crowded_channel(), downlink="reciprocal"
    )
    assert_only_own_channels(result, [message for message, _ in messages])
    assert [result[d] for d in DIRECTIONS] == [crowded[0][d] for d in DIRECTIONS]
    with pytest.raises(InputError, match="kept no captures"):
        testbed.replay(tmp_path)


def test_the_same_watch_catches_a_centralised_run(tmp_path):
    bench = quick(station={"board": "generic", "antennas": 6})
    result, messages = watched(bench, out=tmp_path, channel=crowded_channel(), method="optimal")
    heard = [message for message, _ in messages]
    assert likeness(heard, true_state(result, "uplink")[1][0, :, 1]) > 0.9


def test_the_record_says_what_it_lacks_and_still_reports_and_exports(lab, tmp_path):
    run = testbed.open_run(lab.folder)
    assert "no channel" in lab["notes"][0]
    assert not run.verify() and "H" not in run.arrays()
    assert np.isnan(users_of(lab, "predicted_db")).all()
    assert "8 of 8" in write_report(lab.folder, tmp_path).read_text()
    with export_run(run, tmp_path)[0].open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[-1]
    assert float(row["measured_db"]) == lab["downlink"]["users"][-1]["measured_db"]


def test_a_replay_learns_the_same_powers_from_the_nodes_captures(lab, crowded):
    for result in (lab, crowded[0]):
        replayed = testbed.replay(result.folder)["rounds"]
        for again, live in zip(replayed, result["rounds"], strict=True):
            assert errors_db(again) == pytest.approx(errors_db(live), abs=1e-3)
        assert all(replayed[0][d]["solver_difference_db"] < 1e-3 for d in DIRECTIONS)
    coarser = testbed.replay(lab.folder, bits=1)
    assert errors_db(coarser)[0].max() < -1
    with pytest.raises(InputError, match="links between cells"):
        testbed.replay(lab.folder, method="optimal")


def test_a_step_that_is_taken_again_counts_once(tmp_path):
    result = testbed.run(quick(faults={"drop_probability": 0.25}), out=tmp_path)
    run = testbed.open_run(tmp_path)
    assert run.steps("uplink-learning-discarded") and result["uplink"]["retakes"]["gap"] > 3
    assert result["uplink"]["learning_steps"] == len(run.steps("uplink-learning")) == 20
    assert testbed.replay(tmp_path)["uplink"]["solver_difference_db"] < 1e-3
    assert np.abs(errors_db(result)).max() < 0.5


@pytest.mark.parametrize("stage", ["Sounding", "Learning", "Measuring"])
def test_it_recovers_from_a_pause_before_any_stage(airs, stage):
    def dawdle(text):
        if text.startswith(stage):
            pause(airs[0], 250)

    bench = quick(faults={"crystal_drift_ppm_per_s": 0.06})
    result = testbed.run(bench, progress=dawdle, record=False)
    assert sum(result[d]["retakes"].get("lost", 0) for d in DIRECTIONS)
    assert np.abs(errors_db(result)).max() < 0.5


def test_nodes_of_bus_revision_1_are_sent_no_new_field(monkeypatch, tmp_path):
    info = Node._acquire
    monkeypatch.setattr(Node, "_acquire", lambda *a: Acquired(info=info(*a).info))
    result, seen = watched(quick(faults={"drop_probability": 0.1}), out=tmp_path)
    requests = [message for message, _ in seen if isinstance(message, s.Analyse)]
    assert requests and not any({"retake", "words", "step"} & r.model_fields_set for r in requests)
    assert np.abs(errors_db(result)).max() < 0.5
    with pytest.raises(InputError, match="every host is up to date"):
        testbed.replay(tmp_path)


def test_an_older_round_whose_steps_are_lost_is_not_replayed(lab):
    """Such a round names no noise step, and nothing on disk then shows that it kept no samples."""
    run = testbed.open_run(lab.folder)
    for recorded in result_of(run).rounds:
        recorded.steps.update(dict.fromkeys(DIRECTIONS, StepNumbers(measurement=9999)))
    with pytest.raises(InputError, match="kept no captures"):
        testbed.replay(run)


def test_a_ceiling_is_kept_and_given_as_the_cause():
    result = testbed.run(quick(steps=6, rf={"max_power_dbm": -66}), record=False)
    assert users_of(result, "power_dbm")[0].max() <= -66
    assert np.max(result["downlink"]["antenna_power_dbm"]) <= -66
    for direction in DIRECTIONS:
        assert result[direction]["solver_status"] == "missed"
        assert result[direction]["users"][0]["cause"].startswith("power ceiling")


def test_powers_that_outgrow_the_gains_are_sounded_and_learnt_again():
    said = []
    bench = quick(steps=8, rf={"max_power_dbm": -30})
    result = testbed.run(bench, record=False, target_db=25, progress=said.append)
    assert said.count("Learning the uplink") > 1 and said.count("Learning the downlink") > 1
    assert users_of(result, "power_dbm")[0] == pytest.approx(-30.3, abs=0.1)
    assert np.max(result["downlink"]["antenna_power_dbm"]) <= -30
    assert (users_of(result, "measured_db") > 8).all()


def test_a_channel_that_has_moved_is_learnt_again():
    result = testbed.run(quick(steps=4, faults={"doppler_hz": 3}), record=False, rounds=4)
    assert any(record["sounded"] for record in result["rounds"][1:])


def test_the_largest_target_is_refused():
    with pytest.raises(InputError, match="every channel in one place"):
        testbed.run(quick(), record=False, target_db="max")


def test_a_node_reports_on_its_own_cell_only_and_learns_only_once_begun():
    bench = quick()
    stranger = s.SourceEntry(name="b1", seeds=(1,), residue=0.0, clock_ppm=0.0)
    common = {"number": 1, "period": 1024}
    with open_nodes(bench) as nodes:
        for request, refusal in (
            (s.Sound(source=stranger, bits=None, quantizer="truncate", **common), "own links"),
            (s.Measure(sources=(stranger,), **common), "own links"),
            (s.Learn(sources=(stranger,), **common), "not learning"),
        ):
            nodes.configure(bench.plan)
            with pytest.raises(BusError, match=refusal):
                nodes.ask({"a": request}, s.Level)


def test_version_1_messages_still_open_and_the_manual_names_them():
    tests = Path(__file__).parents[1]
    sample = json.loads((tests / "samples" / "bus-distributed-1.json").read_text())
    frames = [
        [e["head"].encode(), json.dumps(e["body"]).encode(), *map(bytes.fromhex, e["arrays"])]
        for e in sample["messages"]
    ]
    own = [c for c in vars(s).values() if isinstance(c, type) and c.__module__ == s.__name__]
    kinds = {c.kind for c in own if "kind" in vars(c)}
    assert {decode(each)[0].kind for each in frames} == kinds
    manual = (tests.parent / "docs" / "bus.md").read_text()
    assert [kind for kind in kinds if f"`{kind}`" not in manual] == []
