"""What would exhaust time or memory is refused, and what lies just inside a limit is not."""

import json
import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed._text import parse_toml
from testbed.bench.load import parse_bench
from testbed.errors import InputError

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
from testbed.cli.main import main
main()
"""


def bench(cells, users=1, antennas=2):
    listed = ", ".join(['{ board = "generic" }'] * users)
    return 'rf = { connection = "radiating", max_power_dbm = 0 }\n' + "".join(
        f'[[cells]]\nname = "c{n}-"\nstation = {{ board = "generic", antennas = {antennas} }}\n'
        f"users = [{listed}]\n"
        for n in range(cells)
    )


def channel(*shape):
    return 10 * np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


TOO_LARGE = {
    "brackets": ("run", "a = " + "[" * 5000 + "]" * 5000, "more than 32 deep"),
    "dots": ("run", "a." * 40_000 + "a = 1", "more than 32 deep"),
    "cells": ("run", bench(2000), "2,000 cells, and the limit is 128"),
    "radios": ("run", bench(43, users=2), "129 radios, and at most 128"),
    "paths": (
        "run",
        bench(5, antennas=1023).replace("rf", "experiment.pilot_symbols = 16384\nrf"),
        "5,120 antennas",
    ),
    "users": ("solve", channel(1, 2, 30_000), "30,000 users, and the limit is 2,048"),
    "antennas": ("solve --max-antenna-power-dbm -104", channel(2, 20_000, 2), "limit is 4,096"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_too_large_an_input_gets_one_message_under_a_cap_on_memory(tmp_path, name):
    words, content, message = TOO_LARGE[name]
    path = tmp_path / ("a.toml" if isinstance(content, str) else "a.npy")
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *words.split(), path, "--json", "--out", tmp_path / "out"],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        timeout=120,
        check=False,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert message in json.loads(done.stdout)["error"]


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "{b = " * 33 + "1" + "}" * 33,
        "[" + '"a" . ' * 32 + "a]",
        "a = " + "9" * 5000,
        "a = 0x" + "f" * 5000,
        "#" * 2**20 + "\n",
    ],
    ids=range(5),
)
def test_toml_past_a_limit_is_refused(text):
    with pytest.raises(InputError, match=r"more than|limit"):
        parse_toml(text, "a.toml", 1)


@given(st.text("[{.#'\"\\\n a", max_size=6))
def test_toml_at_the_limits_is_read_whatever_its_strings_and_comments_hold(piece):
    quoted, literal = json.dumps(piece * 40), (piece * 40).replace("'", "")
    text = (
        f"{'a.' * 31}a = {'[' * 32}{quoted}, # {quoted}\n'''{literal}''', \"\"{quoted}\"\","
        f"{'1.5, ' * 40}{']' * 32}"
    )
    assert parse_toml(text, "a.toml", 1) == tomllib.loads(text)


def test_benches_at_and_past_the_limits():
    assert parse_bench(bench(128, users=16, antennas=64), "big").shape == (128, 16, 64)
    for sizes, what in (((2, 1025), "2,050 users"), ((128, 16, 65), "links")):
        with pytest.raises(InputError, match=what):
            parse_bench(bench(*sizes), "big")


def test_the_limits_on_antennas_hold_only_where_a_ceiling_binds():
    wide = channel(2, 20_000, 2)
    assert testbed.solve(wide, 5, 3, max_antenna_power_dbm=0).status == "met"
    with pytest.raises(InputError, match=r"antennas × all users², and the limit is 33,554,432"):
        testbed.solve(channel(1, 1024, 182), -10, 3, max_antenna_power_dbm=-90)


def test_very_unequal_cells_count_with_their_padding():
    with pytest.raises(InputError, match="padded to the largest one's 100 users"):
        testbed.solve(channel(100, 1, 199), users_per_cell=[100] + [1] * 99, target_db=0)
