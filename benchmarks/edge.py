"""What coordination saves on `edge`, seed by seed: python -m benchmarks.edge [SEEDS]."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import testbed
from benchmarks.tables import print_header, print_row
from tests.trials import DIRECTIONS, errors_db

METHODS = ("q-percell", "zf", "ignore-quantization")


def run(seed):
    result = testbed.run("edge", seed=seed, compare=METHODS, record=False)
    return {"optimal": dict(result)} | {each["method"]: each for each in result["compared"]}


def row(method, index, runs):
    way = DIRECTIONS[index]
    errors = np.array([errors_db(each[method])[index] for each in runs])
    met = (errors >= -0.5).all(axis=1)
    extra_db = np.array(
        [
            each[method][way]["total_power_dbm"] - each["optimal"][way]["total_power_dbm"]
            for each in runs
        ]
    )
    median_db = np.median(np.where(met, extra_db, np.inf))
    return (
        f"`{method}`",
        way,
        f"{met.sum()} of {len(runs)}",
        f"{median_db:+.1f}" if np.isfinite(median_db) else "none",
        f"{np.median(extra_db[met]):+.1f}" if met.any() else "none",
        f"{np.nanmin(errors):+.2f}",
    )


def main():
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(run, range(int(sys.argv[1]) if sys.argv[1:] else 20)))
    print_header(
        "Method | Direction | Seeds that meet every target | Extra power, median, dB | "
        "The same, over those seeds | Worst user, dB"
    )
    for method in ("optimal", *METHODS):
        for index in range(2):
            print_row(*row(method, index, runs))


if __name__ == "__main__":
    main()
