"""Accuracy among other people's signals: python -m benchmarks.busy [SEEDS [emulated]]."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np

import testbed
from benchmarks.tables import print_header, print_row
from tests.trials import DIRECTIONS, edited, errors_db, measure_accuracy, users_of, wifi

NAMES = ("lab", "pluto")
WIFI = [
    (f"{duty:.0%} traffic at {level_db} dB".replace("%", " %"), wifi(level_db, duty), {})
    for duty, level_db in product((0, 0.1, 0.3), (0, 20, 45))
]
DISTRIBUTED = [
    (f"Distributed, 10 % at {level_db} dB", wifi(level_db, 0.1), {"method": "distributed"})
    for level_db in (0, 20, 45)
]
BUSY = ("`busy` as it is", {}, {})
ADDED_NOISE = (
    "An interferer at 12 dB for 90 % of the time, `--added-noise-db 28`",
    {"interferer_db": 12, "interferer_duty": 0.9},
    {"added_noise_db": 28, "impairments": "typical"},
)


def simulated(faults, settings, name, seed):
    """The result, and whether each interval held the truth, where the truth leaves nothing out."""
    found = measure_accuracy(name, 3, 5, seed, faults=faults, **{"impairments": "busy", **settings})
    return found.result, None if "added_noise_db" in settings else found.covered


def emulated(faults, settings, name, seed):
    settings = {"impairments": "busy", "radios": "emulated", **settings}
    return dict(testbed.run(edited(name, faults), seed=seed, record=False, **settings)), None


def row(title, runs):
    results = [result for result, _ in runs if result]
    covered = [each.ravel() for result, each in runs if result and each is not None]
    errors, shares, ungated = (
        np.concatenate([of(result).ravel() for result in results])
        for of in (
            errors_db,
            partial(users_of, key="excluded_share"),
            partial(users_of, key="ungated_db"),
        )
    )
    retakes = sum((Counter(r[d]["retakes"]) for r in results for d in DIRECTIONS), Counter())
    return (
        title,
        len(results),
        f"{100 * np.mean(np.abs(errors) <= 0.3):.1f} %",
        f"{np.abs(errors).max():.2f}",
        f"{100 * np.concatenate(covered).mean():.1f} %" if covered else "",
        f"{100 * shares.mean():.0f} %",
        f"{ungated.min():.1f}",
        f"{retakes.total() / len(results):.1f}",
    )


def main():
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    run, cases = simulated, [BUSY, *WIFI, *DISTRIBUTED, ADDED_NOISE]
    if sys.argv[2:] == ["emulated"]:
        run, cases = emulated, [BUSY, *WIFI[-3:], DISTRIBUTED[1], ADDED_NOISE]
    print_header(
        "Air | Runs | Within 0.3 dB | Worst, dB | Coverage | Left out | "
        "Lowest ungated SINR, dB | Retakes a run"
    )
    with ProcessPoolExecutor() as pool:
        for title, faults, settings in cases:
            runs = pool.map(
                partial(run, faults, settings), *zip(*product(NAMES, seeds), strict=True)
            )
            print_row(*row(title, list(runs)))


if __name__ == "__main__":
    main()
