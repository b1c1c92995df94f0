"""One simulated run set against the truth. The tests take a slice and the benchmark the grid."""

import tempfile
from dataclasses import dataclass

import numpy as np

import testbed
from testbed.bench.load import bench_tables, build_bench, load_bench
from testbed.bench.override import override
from tests.truth import Truth

DIRECTIONS = ("uplink", "downlink")
LEAST_MARGIN_DB = 2  # a seed with less room under its true limit is left out of the figures


def edited(name, faults=None, station=None, user=None, **tables):
    """A built-in bench with some keys of its tables changed."""
    content = bench_tables(load_bench(name))
    for table, keys in tables.items():
        content[table] |= keys
    content["simulation"]["faults"] |= faults or {}
    for cell in content["cells"]:
        cell["station"] |= station or {}
        cell["users"] = [one | (user or {}) for one in cell["users"]]
    return build_bench(content, name)


def pause(air, seconds):
    for cursor in air._cursors.values():
        cursor.time_s += seconds


def users_of(record, key):
    """(2, users): one value per user of a round or a result, uplink first."""
    return np.array([[user[key] for user in record[d]["users"]] for d in DIRECTIONS], float)


def errors_db(record):
    return users_of(record, "measured_db") - users_of(record, "target_db")


@dataclass
class Trial:
    margin_db: float  # from the target up to the largest that the true channel allows
    open_loop_db: np.ndarray = None
    last_round_db: np.ndarray = None
    excess_power_db: np.ndarray = None  # open loop, over the optimum for the true channel
    covered: np.ndarray = None  # whether each interval of the first and last round held the truth


def refused(bench, refusal):
    """The trial of a run that refused its target. Only the true channel can excuse that."""
    margin_db = Truth(bench).largest_target_db() - bench.experiment.target_db
    assert margin_db < LEAST_MARGIN_DB, f"{margin_db:.1f} dB under the true limit: {refusal}"
    return Trial(margin_db)


def trial(name, bits, target_db, seed, rounds=1, impairments="typical"):
    settings = {"bits": bits or "inf", "target_db": target_db, "impairments": impairments}
    bench = edited(name, recording={"captures": "none"})
    bench = override(bench, seed=seed, rounds=rounds, **settings)
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = testbed.run(bench, out=folder)
        except testbed.InfeasibleError as refusal:
            return refused(bench, refusal)
        run = testbed.open_run(folder)
        truth, ends = Truth(run.bench), {0: result["rounds"][0], rounds - 1: result["rounds"][-1]}
        covered, excess_db = [], []
        for index, record in ends.items():
            for direction, interval in zip(
                DIRECTIONS, users_of(record, "interval_db"), strict=True
            ):
                weights = run.weights(record["steps"][direction]["measurement"])
                true_db = truth.sinr_db(weights, direction)
                covered.append((interval[:, 0] <= true_db) & (true_db <= interval[:, 1]))
                if index == 0:
                    least_mw = truth.optimum(weights, direction, target_db).uplink_power.sum()
                    excess_db.append(record[direction]["total_power_dbm"] - 10 * np.log10(least_mw))
    first, last = errors_db(ends[0]), errors_db(result)
    margin_db = truth.largest_target_db() - target_db
    return Trial(margin_db, first, last, np.array(excess_db), np.array(covered))
