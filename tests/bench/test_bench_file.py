import codecs
from pathlib import Path

import numpy as np
import pytest

from testbed.bench.load import BUILT_IN, dump_bench, load_bench, parse_bench, template
from testbed.bench.override import override, reshape
from testbed.errors import InputError
from testbed.model.network import Topology

LAB = template("lab")
SAMPLE = Path(__file__).parents[1] / "samples" / "bench-1.toml"


@pytest.mark.parametrize(
    ("name", "shape"), [("pluto", (2, 1, 2)), ("lab", (2, 2, 4)), ("paper", (7, 4, 64))]
)
def test_built_in_benches(name, shape):
    bench = load_bench(name)
    assert (bench.shape, bench.radios) == (shape, "simulated")
    assert parse_bench(dump_bench(bench), "again") == bench


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "target_db = 5",
            "targt_db = 5",
            'experiment.targt_db: unknown key. Did you mean "target_db"',
        ),
        ("target_db = 5", "Target_dB = 5", 'Did you mean "target_db"'),
        ("bits = 3", "carrier_hz = 1e9", "It belongs under [rf]"),
        ("bits = 3", "bits = 13", "experiment.bits = 13: give a whole number from 1 to 12"),
        ("bits = 3", "bits = true", "experiment.bits"),
        ("rounds = 1", "rounds = 0", "experiment.rounds = 0"),
        ("target_db = 5", "target_db = nan", "experiment.target_db"),
        ("target_db = 5", "target_db = 2020-01-01", "experiment.target_db"),
        ("target_db = 5", "target_db = 5,5", "at line"),
        ("max_power_dbm = -10", "", "rf.max_power_dbm: this key is required"),
        (
            "position_m = [1.4, -1.9]",
            "positon_m = [1, 1]",
            'cells[1].users[2].positon_m: unknown key. Did you mean "position_m"',
        ),
        ('board = "fmcomms5"', 'board = "fmcoms5"', 'Did you mean "fmcomms5"'),
        ('board = "fmcomms5"', 'board = "fmcomms5"\nantennas = 5', "a fmcomms5 has 4"),
        ('name = "a2"', 'name = "a1"', 'the name "a1" is used 2 times'),
        ("carrier_hz = 2.44e9", "carrier_hz = 2.44", "rf.carrier_hz = 2.44 is outside the range"),
        ("symbol_rate_hz = 1e6", "symbol_rate_hz = 2e5", "too low for this carrier"),
        ('# uri = "ip:HOST"', 'uri = "ip:127.0.0.1:9"', "has no uri"),
        ("seed = 0", 'downlink = "reciprocal"', "shared_antennas"),
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "format = 0", "format = 0"),
        ("format = 1", "format =\u00a01", "no-break space (U+00A0)"),
        ("seed = 0", "seed = 0\nseed = 1", "each key and table once"),
        ("seed = 0", 'uri = "x"', "under [cells.station] or under [[cells.users]]"),
        ("seed = 0", "doppler_hz = 1", "under [simulation.faults]"),
        ("seed = 0", 'radios = "emulated"', "at the top"),
        ("[1.4, -1.9]", "[1.4]", "position_m = [1.4]: give two numbers"),
        ("[cells.station]", "[[cells.station]]", "[cells.station], in single brackets"),
        ("2.44e9", '"2.44 GHz"', '= "2.44 GHz": give a plain number'),
        ('board = "pluto"', 'board = "pluto"\nserial = 1044', "serial = 1044: put it in quotes"),
        ('name = "a2"', 'name = "a\u200b2"', "invisible character U+200B"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    assert old in LAB
    with pytest.raises(InputError) as refusal:
        parse_bench(LAB.replace(old, new, 1), "my.toml")
    assert str(refusal.value).startswith("my.toml: ")
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + LAB.encode(),
        LAB.replace("\n", "\r\n").encode("utf-16"),
        LAB.replace("\n", "\n\n")
        .replace('"radiating"', '"Radiating"')
        .replace("fmcomms5", "FMComms5")
        .encode(),
    ],
    ids=["bom", "utf-16 crlf", "blank lines and case"],
)
def test_files_as_editors_save_them(tmp_path, saved):
    (tmp_path / "bench.toml").write_bytes(saved)
    bench = load_bench(tmp_path / "bench.toml")
    assert bench.model_copy(update={"calibration": None}) == load_bench("lab")


def test_a_user_needs_double_brackets():
    with pytest.raises(InputError, match=r"\[\[cells.users\]\], in double"):
        parse_bench(template("pluto").replace("[[cells.users]]", "[cells.users]"), "my.toml")


def test_quoted_numbers_and_a_tilde_that_is_no_home(tmp_path):
    text = LAB.replace("bits = 3", 'bits = "4"').replace("target_db = 5", 'target_db = "-2.5"')
    bench = parse_bench(f'calibration = "~no one"\n{text}', "my.toml", folder=tmp_path)
    assert (bench.experiment.bits, bench.experiment.target_db) == (4, -2.5)
    assert bench.calibration == tmp_path / "~no one"


def test_the_first_format_still_opens():
    bench = load_bench(SAMPLE)
    assert (bench.shape, bench.radios, bench.rf.attenuation_db) == ((2, 1, 2), "hardware", 60)
    assert [bench.converter(station).bits for station in bench.stations] == [2, None]
    assert [user.target_db for user in bench.users] == [None, 1.5]
    assert bench.ceiling_dbm(bench.radio("b1")) == -30
    assert bench.simulation.faults.doppler_hz == 0.01


def test_an_option_replaces_the_files_own_values():
    bench = override(load_bench(SAMPLE), bits=4, target_db=[1, 2])
    assert [bench.converter(station).bits for station in bench.stations] == [4, 4]
    assert [user.target_db for user in bench.users] == [1, 2]
    with pytest.raises(InputError, match="3 values for 2 users"):
        override(bench, target_db=[1, 2, 3])
    with pytest.raises(InputError, match="no setting 'bitz'"):
        override(bench, bitz=3)


@pytest.mark.parametrize("name", BUILT_IN)
def test_init_writes_the_bench_and_never_overwrites(cli, tmp_path, name):
    cli("init", name, "mine")
    path = tmp_path / "mine" / "bench.toml"
    assert load_bench(path).model_copy(update={"calibration": None}) == load_bench(name)
    path.write_text("edited")
    assert "never overwritten" in cli("init", name, "mine", status=2).stderr
    assert path.read_text() == "edited"


def test_cells_may_differ_and_targets_may_be_padded():
    head, _ = LAB.replace('"fmcomms5"', '"pluto-2r2t"', 1).rsplit("[[cells.users]]", 1)
    bench = parse_bench(head, "my.toml")
    assert bench.topology == Topology((2, 4), (2, 1))
    for targets in ([1, 2, 3], [[1, 2], [3, 0]], np.array([[1.0, 2], [3, 0]])):
        assert [user.target_db for user in override(bench, target_db=targets).users] == [1, 2, 3]


def test_pilots_have_to_suit_the_largest_station():
    bench = reshape(load_bench("lab"), Topology((2, 600), (3, 1)), lift_ceiling=False)
    assert [user.name for user in bench.users] == ["a1", "a2", "a3", "b1"]
    assert [station.channels for station in bench.stations] == [2, 600]
    with pytest.raises(InputError, match="too few for 600 antennas"):
        parse_bench(dump_bench(bench).replace("= 16384", "= 8192"), "my.toml")
