"""Benches with changed keys, readers of results, and simulated runs set against the truth."""

import tempfile
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

import testbed
from testbed.bench.load import bench_tables, build_bench, load_bench
from testbed.bench.override import override
from testbed.dsp.ofdm import bit_error_rate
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


def wifi(level_db, duty):
    """The faults that put beacons and this much traffic on the air, all at one level."""
    levels = {"wifi_beacon_db": level_db, "wifi_traffic_db": level_db, "wifi_spread_db": 0}
    return levels | {"wifi_traffic_duty": duty}


def pause(air, seconds):
    for cursor in air._cursors.values():
        cursor.time_s += seconds


def users_of(record, key):
    """(2, users): one value per user of a round or a result, uplink first."""
    return np.array([[user[key] for user in record[d]["users"]] for d in DIRECTIONS], float)


def errors_db(record):
    return users_of(record, "measured_db") - users_of(record, "target_db")


def steps_by_round(result):
    ends = [record["steps"]["downlink"]["measurement"] for record in result["rounds"]]
    return np.diff([0, *ends]).tolist()


def eighths_db(record):
    """(2, users, 8): the SINR in each eighth of the band, less the target."""
    parts = np.array_split(10 ** (-users_of(record, "subcarrier_db") / 10), 8, axis=2)
    inverse = np.stack([part.mean(axis=2) for part in parts], axis=2)
    return -10 * np.log10(inverse) - users_of(record, "target_db")[..., None]


def loss_db(result):
    """(2, users): the measured SINR, less that at which the closed form gives the measured BER."""
    sinr_db = np.linspace(26, -5, 311)
    rates = [bit_error_rate(result["modulation"], 10 ** (each / 10)) for each in sinr_db]
    return users_of(result, "measured_db") - np.interp(users_of(result, "ber"), rates, sinr_db)


@dataclass
class Accuracy:
    """How one simulated run compares with the truth. A refused run has only its margin."""

    margin_db: float  # from the target up to the largest that the true channel allows
    open_loop_db: np.ndarray = None
    last_round_db: np.ndarray = None
    excess_power_db: np.ndarray = None  # open loop, over the optimum for the true channel
    covered: np.ndarray = None  # whether each interval of the first and last round held the truth
    result: dict = None


def refused(bench, refusal):
    """Return the accuracy of a refused run. Only the true channel can excuse a refusal."""
    margin_db = Truth(bench).largest_target_db() - bench.experiment.target_db
    assert margin_db < LEAST_MARGIN_DB, f"{margin_db:.1f} dB under the true limit: {refusal}"
    return Accuracy(margin_db)


def measure_accuracy(
    name, bits, target_db, seed, rounds=1, impairments="typical", faults=None, **more
):
    """Run a built-in bench, and compare what it measured and sent with the truth."""
    settings = {"bits": bits or "inf", "target_db": target_db, "impairments": impairments}
    bench = edited(name, faults, recording={"captures": "none"})
    bench = override(bench, seed=seed, rounds=rounds, **settings, **more)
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
    return Accuracy(margin_db, first, last, np.array(excess_db), np.array(covered), dict(result))


@dataclass
class FaultCase:
    """One fault on otherwise perfect radios, large enough to cause misses."""

    cause: str
    faults: dict
    settings: dict = field(default_factory=dict)  # where 3 bits and 5 dB would not miss


FAULT_CASES = [
    FaultCase("drift", {"doppler_hz": 5}),
    FaultCase("drift", {"doppler_hz": 0.3}, {"rounds": 3}),
    FaultCase("drift", {"moving_path_db": -15, "moving_path_hz": 25}),
    FaultCase("phase noise", {"phase_noise_deg": 12}),
    FaultCase("phase noise", {"phase_noise_deg": 1}, {"bits": "inf", "target_db": 33}),
    FaultCase("frequency wander", {"frequency_wander_hz": 3000}),
    FaultCase("frequency wander", {"frequency_wander_hz": 10000}),
    FaultCase("channel not flat", {"delay_spread_ns": 300}, {"bits": "inf", "target_db": 20}),
    FaultCase("channel not flat", {"delay_spread_ns": 1000}),
    FaultCase("interferer", {"spur_db": 20}, {"bits": 1, "target_db": -3}),
    FaultCase("interferer", {"interferer_db": 20, "interferer_duty": 0.99}),
    FaultCase("reciprocity", {"chain_phase": True}, {"downlink": "uncalibrated"}),
]


def causes_of(case, name, seed):
    """How often each cause is given in one run. A run that is refused has no misses."""
    bench = edited(name, case.faults, {"shared_antennas": True}, simulation={"impairments": "none"})
    try:
        result = testbed.run(bench, seed=seed, record=False, **case.settings)
    except testbed.InfeasibleError:
        return Counter()
    users = [user for record in result["rounds"] for d in DIRECTIONS for user in record[d]["users"]]
    return Counter(user["cause"].split(":")[0] for user in users if not user["met"])
