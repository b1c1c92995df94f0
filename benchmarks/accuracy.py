"""How near the measured SINR lands: python -m benchmarks.accuracy [SEEDS [emulated|small]]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import testbed
from benchmarks.tables import print_header, print_row
from tests.trials import LEAST_MARGIN_DB, edited, errors_db, measure_accuracy

GRIDS = {
    "none": (1, [(2, 0), (3, 5), (None, 10)]),
    "typical": (5, [(1, -3), (2, 0), (3, 5), (4, 10)]),
}


def summarise(trials):
    kept = [t for t in trials if t.margin_db >= LEAST_MARGIN_DB]
    first = np.abs([t.open_loop_db for t in kept])
    return (
        f"{len(trials) - len(kept)}",
        f"{100 * np.mean(first <= 0.5):.0f} %",
        f"{first.max():.2f}",
        f"{np.abs([t.last_round_db for t in kept]).max():.2f}",
        f"{np.median([t.excess_power_db for t in kept]):+.2f}",
        f"{100 * np.mean([t.covered for t in kept]):.1f} %",
    )


def emulated(seeds):
    """Through node processes and the real driver, where the truth is in another process."""
    rounds, points = GRIDS["typical"]
    print_header("Bench | Runs | Open loop, worst, dB | Last round, worst, dB")
    for name in ("lab", "pluto"):
        run = partial(testbed.run, name, radios="emulated", rounds=rounds, record=False)
        results = [run(bits=b, target_db=t, seed=seed) for b, t in points for seed in seeds]
        first = np.abs([errors_db(result["rounds"][0]) for result in results]).max()
        last = np.abs([errors_db(result) for result in results]).max()
        print(f"| {name} | {len(results)} | {first:.2f} | {last:.2f} |", flush=True)


def small(seeds):
    """The benches of one and two radios, at their defaults."""
    board = {"board": "pluto-ad9364"}
    benches = {
        "`loopback`": "loopback",
        "`link`": "link",
        "`link` at 5.8 GHz on `pluto-ad9364`": edited(
            "link", station=board, user=board, rf={"carrier_hz": 5.81e9}
        ),
    }
    print_header("Bench | Simulated, worst, dB | Emulated, worst, dB")
    for title, bench in benches.items():
        run = partial(testbed.run, bench, record=False)
        worst = (
            np.abs([errors_db(run(seed=seed, radios=radios)) for seed in seeds]).max()
            for radios in ("simulated", "emulated")
        )
        print("| {} | {:.2f} | {:.2f} |".format(title, *worst), flush=True)


def main():
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    if sys.argv[2:]:
        {"emulated": emulated, "small": small}[sys.argv[2]](seeds)
        return
    print_header(
        "Impairments | Bench | Bits | Target, dB | Seeds left out | Open loop within 0.5 dB | "
        "Open loop, worst, dB | Last round, worst, dB | Power over optimum, dB | Coverage"
    )
    with ProcessPoolExecutor() as pool:
        for impairments, (rounds, points) in GRIDS.items():
            for name in ("lab", "pluto"):
                for bits, target_db in points:
                    job = partial(
                        measure_accuracy,
                        name,
                        bits,
                        target_db,
                        rounds=rounds,
                        impairments=impairments,
                    )
                    row = (
                        impairments,
                        name,
                        bits or "inf",
                        target_db,
                        *summarise(list(pool.map(job, seeds))),
                    )
                    print_row(*row)


if __name__ == "__main__":
    main()
