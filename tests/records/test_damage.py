import json
import shutil

import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.errors import StorageError
from testbed.records.run import open_run
from testbed.records.sealed import read_sealed, seal
from testbed.records.writer import RunWriter
from tests.records.made_up import make_run, round_content


@pytest.fixture
def folder(tmp_path):
    return make_run(tmp_path, load_bench("pluto"), rounds=3)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "spoil", [flip, lambda path: path.write_bytes(path.read_bytes()[:-9]), lambda p: p.unlink()]
)
def test_damage_to_any_file_is_named_and_the_run_opens(tmp_path, spoil):
    folder = make_run(tmp_path, load_bench("pluto"), rounds=1)
    paths = [p for p in folder.rglob("*.*") if p.name not in (".lock", "bench.toml")]
    if spoil is flip:  # other programs may edit these, and a bit may only change a blank in JSON
        paths = [p for p in paths if p.suffix != ".sigmf-meta" and p.name != "result.json"]
    assert len(paths) >= 15
    for path in paths:
        intact = path.read_bytes()
        spoil(path)
        run = open_run(folder)
        assert run.verify() == [path]
        assert run.result["status"] == "complete"
        path.write_bytes(intact)


@pytest.mark.parametrize("finished", [True, False])
def test_an_edited_result_is_damage_and_a_reformatted_one_is_not(folder, finished):
    writer = None if finished else RunWriter.resume(folder)
    result = json.loads((path := folder / "result.json").read_text())
    path.write_text(json.dumps(result, indent=8, sort_keys=True), newline="\r\n")
    assert open_run(folder).verify() == []
    result["uplink"]["users"][0]["measured_db"] = 9.0
    path.write_text(json.dumps(result))
    assert open_run(folder).verify() == [path]
    if writer:
        writer.finish("complete")


def test_a_damaged_capture_spares_its_neighbours(folder):
    flip(path := folder / "steps/000002-uplink-pilots/01-a.sigmf-data")
    run = open_run(folder)
    with pytest.raises(StorageError, match=r"01-a\.sigmf-data is damaged: its checksum"):
        run.step(2)
    assert run.samples(2, "b").shape[0] == 2 and run.step(3).number == 3
    assert run.verify() == [path]


def test_a_changed_digit_loses_only_its_own_round(folder):
    path = folder / "rounds/000003.json"
    path.write_text(path.read_text().replace('"target_db": 5.0', '"target_db": 6.0', 1))
    run = open_run(folder)
    assert [record["round"] for record in run.rounds] == [1, 2]
    assert run.result["damaged"] == ["rounds/000003.json"]
    np.testing.assert_equal(run.channel(), round_content(run.bench, 2)[1]["H"])
    with pytest.raises(StorageError, match=r"000003\.json is damaged"):
        run.arrays(3)
    writer = RunWriter.resume(folder)
    assert writer.next_round == 4
    writer.finish("complete")


def reseal(path, change):
    content = read_sealed(path)
    change(content)
    path.write_bytes(seal(content))


def test_an_intact_file_with_the_wrong_content_is_named_with_its_key(folder, cli):
    reseal(step := folder / "steps/000002-uplink-pilots/step.json", lambda c: c.pop("period"))
    reseal(last := folder / "rounds/000003.json", lambda c: c["record"]["uplink"].update(users=3))
    reseal(folder / "rounds/000001.json", lambda c: c.update(arrays={}))
    run = open_run(folder)
    assert run.verify() == [last, step] and [s.number for s in run.steps()] == [1, 3]
    for read, message in (
        (lambda: run.step(2), r"step\.json is damaged.*period: Field required"),
        (lambda: run.arrays(3), r"000003\.json is damaged.*record\.uplink\.users"),
        (lambda: run.arrays(1), "its arrays lack uplink_power"),
    ):
        with pytest.raises(StorageError, match=message):
            read()
    reseal(folder / "run.json", lambda c: c.update(status="nearly"))
    assert open_run(folder).complete  # by the spare
    reseal(folder / "run.spare.json", lambda c: c.update(status="nearly"))
    assert "status: Input should be" in cli("report", folder, status=1).stderr


def test_a_lost_step_is_named(folder):
    shutil.rmtree(folder / "steps/000003-uplink-pilots")
    assert open_run(folder).verify() == [folder / "steps/000003"]


def test_annotations_and_other_line_endings_are_no_damage(folder):
    for path in [*folder.rglob("*.json"), *folder.rglob("*.sigmf-meta")]:
        content = json.loads(path.read_text())
        if "annotations" in content:
            content["annotations"].append({"core:sample_start": 5, "core:label": "look"})
        path.write_text(json.dumps(content, indent=4), "utf-8-sig", newline="\r\n")
    assert open_run(folder).verify() == []


def test_the_loss_of_both_manifests_is_explained(folder):
    for path in folder.glob("run*.json"):
        path.write_bytes(b"")
    with pytest.raises(StorageError, match=r"run\.json is damaged.*Restore"):
        open_run(folder)
