"""Accuracy against the speed of motion: python -m benchmarks.motion [SEEDS]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import testbed
from benchmarks.tables import print_header, print_row
from tests.trials import DIRECTIONS, edited, errors_db, steps_by_round

ROUNDS = 50
CASES = [
    *((f"`doppler_hz = {hz}`", "lab", {"doppler_hz": hz}) for hz in (0.003, 0.03, 0.1, 0.3)),
    *(
        (f"A path 14 dB down, {hz} turns/s", "pluto", {"moving_path_db": -14, "moving_path_hz": hz})
        for hz in (0.05, 0.1, 0.5, 2)
    ),
]


def run(name, faults, seed):
    bench = edited(name, {**faults, "transfer_time": True})
    return dict(testbed.run(bench, seed=seed, rounds=ROUNDS, record=False))


def row(title, name, results):
    rounds = [record for result in results for record in result["rounds"]]
    # A user whose signal was lost counts as far off.
    errors = np.nan_to_num(np.abs([errors_db(record) for record in rounds]), nan=np.inf)
    ages_s = [record[way]["channel_age_s"] for record in rounds for way in DIRECTIONS]
    return (
        f"`{name}`",
        title,
        f"{100 * np.mean(errors <= 0.5):.1f} %",
        f"{np.percentile(errors, 95, method='higher'):.2f}",
        f"{np.mean([steps_by_round(result)[1:] for result in results]):.1f}",
        f"{1e3 * np.median(ages_s):.0f}",
        f"{100 * np.mean([any('faster' in n for n in r['notes']) for r in rounds]):.0f} %",
    )


def main():
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 2)
    print_header(
        "Bench | Motion | Within 0.5 dB | 95th percentile, dB | Steps a round | Median age, ms | "
        "Rounds noted as too fast"
    )
    with ProcessPoolExecutor() as pool:
        for title, name, faults in CASES:
            results = list(pool.map(partial(run, name, faults), seeds))
            print_row(*row(title, name, results))


if __name__ == "__main__":
    main()
