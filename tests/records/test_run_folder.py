import dataclasses
import json
import re
import warnings

import numpy as np
import pytest
import sigmf

from testbed.bench.load import load_bench
from testbed.bench.schema import Bench
from testbed.dsp.chain import receive_streams
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError, StorageError
from testbed.records.files import commit_npz
from testbed.records.run import open_run
from testbed.records.sealed import read_sealed, seal
from testbed.records.writer import RunWriter
from tests.records.made_up import (
    PERIOD,
    calibration_header,
    make_round,
    make_run,
    make_step,
    named_bench,
    round_content,
    run_header,
)

NAMES = ["../../up", "A", "用户", "con: <*>"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    written = make_run(tmp_path_factory.mktemp("run") / "here", named_bench(NAMES))
    return written.rename(written.with_name("moved [1]"))


def test_a_step_comes_back_exactly_after_a_move(folder):
    run = open_run(folder)
    written, read = make_step(named_bench(NAMES), 2), run.step(2)
    np.testing.assert_equal(dataclasses.asdict(read), dataclasses.asdict(written))
    assert read.weights["A"].waveforms == written.weights["A"].waveforms
    assert read.settings == written.settings
    words = written.captures["a"].words
    np.testing.assert_array_equal(run.samples(2, "a"), (words[..., 0] + 1j * words[..., 1]) / 2048)
    assert [(s.number, s.transmitters) for s in run.steps("uplink-pilots")] == [
        (number, tuple(NAMES)) for number in (1, 2)
    ]
    assert run.steps("noise") == []


def test_names_never_become_paths(folder):
    assert [path.name for path in folder.parent.iterdir()] == [folder.name]
    assert all(re.fullmatch(r"[\w.-]+", path.name, re.ASCII) for path in folder.rglob("*"))


def test_the_public_files_hold_the_last_round(folder):
    run = open_run(folder)
    record, arrays = round_content(run.bench, 2)
    result = json.loads((folder / "result.json").read_text())
    assert result == run.result
    assert (result["format"], result["status"], result["rounds_done"]) == (1, "complete", 2)
    assert result["uplink"] == record["uplink"]
    assert load_bench(folder).cells == run.bench.cells == named_bench(NAMES).cells
    for name, key in (("solution.npz", "precoders"), ("channel.npz", "H_downlink")):
        with np.load(folder / name) as stored:
            assert stored["format"] == 1
            np.testing.assert_array_equal(stored[key], arrays[key])
    np.testing.assert_equal(run.arrays(), arrays)
    np.testing.assert_equal(
        run.channel("downlink", 1), round_content(run.bench, 1)[1]["H_downlink"]
    )


def test_reading_writes_nothing(folder):
    before = contents(folder)
    run = open_run(str(folder / "result.json"))
    assert run.verify() == [] and run.result and run.step(1) and run.arrays()
    assert contents(folder) == before


def test_the_reference_package_validates_and_reads_every_pair(folder):
    step, read = make_step(named_bench(NAMES), 1), 0
    for path in [*folder.glob("steps/000001*/*.sigmf-meta"), *folder.glob("waveforms/*-meta")]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # such as one about an undeclared extension
            recording = sigmf.sigmffile.fromfile(str(path))  # checks core:sha512
            recording.validate()
        samples = recording.read_samples()
        if node := recording.get_global_field("testbed:node"):
            words = step.captures[node].words
            expected = (words[..., 0] + 1j * words[..., 1]).T.squeeze() / 2**15
            assert recording.get_captures()[0]["core:datetime"] == "2023-11-14T22:13:20.250000Z"
        else:
            expected = Waveforms((recording.get_global_field("testbed:seed"),), PERIOD).samples()[0]
        np.testing.assert_array_equal(samples, expected)
        read += 1
    assert read == 6 + 4  # the four streams were sent twice, and stored once


def test_thinned_steps_keep_their_weights_only(tmp_path):
    bench = load_bench("pluto")
    writer = RunWriter.create(tmp_path, bench, calibration_header(bench))
    writer.add_step(step := make_step(bench, 1, keep=False))
    assert writer.finish("complete")["rounds"] == []
    run = open_run(tmp_path)
    assert not list(tmp_path.rglob("*.sigmf-*")) and not run.steps()[0].kept
    np.testing.assert_equal(run.weights(1)["a"].combiners, step.weights["a"].combiners)
    with pytest.raises(StorageError, match=r"000001-uplink-pilots.*not kept"):
        run.step(1)
    assert run.verify() == []


def test_steps_without_captures_and_discarded_ones_are_ordinary(tmp_path):
    bench = load_bench("pluto")
    writer = RunWriter.create(tmp_path, bench, run_header(bench))
    writer.add_step(dataclasses.replace(make_step(bench, 1, purpose="learning"), captures={}))
    writer.add_step(make_step(bench, 2, purpose="uplink-discarded"))
    writer.add_step(make_step(bench, 3, purpose="uplink"))
    writer.finish("complete")
    run = open_run(tmp_path)
    assert run.verify() == [] and [step.number for step in run.steps("uplink")] == [3]
    assert run.steps()[0].receivers == () and run.step(1).captures == {}
    assert run.step(1).weights.keys() == run.step(2).captures.keys() == {"a", "b", "a1", "b1"}


def test_each_radio_has_its_own_word_size(tmp_path, monkeypatch):
    def plan_of(bench, name):
        return dataclasses.replace(bench.plan, word_bits=14 if name == "a1" else 12)

    monkeypatch.setattr(Bench, "plan_of", plan_of)
    run = open_run(make_run(tmp_path, load_bench("pluto"), rounds=1))
    stated = [json.loads(path.read_text())["global"] for path in tmp_path.glob("steps/*/*-meta")]
    scales = {each["testbed:node"]: each["testbed:full_scale"] for each in stated}
    assert scales == {"a": 2048, "b": 2048, "a1": 8192, "b1": 2048}
    step = run.step(1)
    for name, ratio in (("a1", 4), ("b1", 1)):
        as_12_bits = receive_streams(
            run.bench.plan, step.weights[name], step.captures[name].words, PERIOD
        )
        np.testing.assert_allclose(ratio * step.captures[name].streams, as_12_bits, atol=1e-5)


def test_numpy_numbers_in_a_step_are_stored_as_plain_ones(tmp_path):
    bench = load_bench("pluto")
    step, writer = make_step(bench, 1), RunWriter.create(tmp_path, bench, run_header(bench))
    waveforms = Waveforms((np.int64(7),), np.int64(PERIOD))
    step.weights["a1"] = dataclasses.replace(step.weights["a1"], waveforms=waveforms)
    step.settings["a1"] = dataclasses.replace(step.settings["a1"], rx_gain_db=(np.float32(3),))
    writer.add_step(step)
    writer.finish("complete")
    read = open_run(tmp_path).step(1)
    assert (read.weights["a1"].waveforms.seeds, read.settings["a1"].rx_gain_db) == ((7,), (3,))


def test_a_round_adds_no_more_than_the_one_before(tmp_path):
    bench = load_bench("pluto")
    writer = RunWriter.create(tmp_path, bench, run_header(bench))
    record, arrays = make_round(bench, 1)
    sizes = set()
    for number in range(1, 9):
        writer.add_round(record.model_copy(update={"round": number}), arrays)
        sizes.add((tmp_path / "result.json").stat().st_size)
    assert len(sizes) == len(list(tmp_path.glob("rounds/channel-*"))) == 1
    assert len(writer.finish("complete")["rounds"]) == 8


def test_a_channel_file_in_the_folder_moves_with_it(tmp_path):
    (old := tmp_path / "old").mkdir()
    commit_npz(old / "simulated_channel.npz", H=np.ones((2, 4, 4)))
    bench = load_bench("lab")
    file = {"channel": "file", "channel_file": old / "simulated_channel.npz"}
    bench = bench.model_copy(update={"simulation": bench.simulation.model_copy(update=file)})
    new = make_run(old, bench, rounds=0).rename(tmp_path / "new")
    for moved in (open_run(new).bench, load_bench(new, check=False)):
        assert moved.simulation.channel_file == new.resolve() / "simulated_channel.npz"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.step(3), "no step 3: it has 2"),
        (lambda run: run.arrays(0), "no round 0: give 1 to 2"),
        (lambda run: run.channel("up"), '"uplink" or "downlink"'),
        (lambda run: run.samples(1, "z"), '"z" took no capture.*a, b'),
        (lambda run: open_run(run.folder.parent), "not a run.*such as .*moved"),
        (lambda run: open_run(run.folder / "nowhere"), "no such folder"),
        (
            lambda run: RunWriter.create(run.folder, run.bench, run_header(run.bench)),
            "never overwritten",
        ),
    ],
)
def test_mistakes_are_explained(folder, call, message):
    with pytest.raises(InputError, match=message):
        call(open_run(folder))


def test_a_newer_format_is_refused(tmp_path):
    path = make_run(tmp_path, rounds=0) / "run.json"
    path.write_bytes(seal({**read_sealed(path), "format": 2}))
    for opening in (open_run, RunWriter.resume):
        with pytest.raises(InputError, match="format 2 is newer"):
            opening(tmp_path)
