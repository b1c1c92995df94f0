"""Wideband accuracy and bit errors: python -m benchmarks.wideband [SEEDS [emulated|busy|ber]]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import count, product

import numpy as np

import testbed
from benchmarks.tables import print_row
from tests.trials import edited, eighths_db, errors_db, loss_db, users_of

NAMES = ("lab", "pluto")
WIDE = {"bandwidth_hz": 10e6, "subcarriers": 64}
POINTS = [(2, 0), (3, 5), (4, 10)]
VARIANTS = {"emulated": {"radios": "emulated"}, "busy": {"impairments": "busy"}}
# Bits and targets that give error rates of about 1e-1, 1e-2 and 1e-3.
BER_POINTS = {
    "qpsk": [(3, 2.2), (4, 7.3), (4, 9.8)],
    "16qam": [(4, 7.9), (5, 13.9), (6, 16.5)],
    "64qam": [(5, 12.7), (7, 19.7), (8, 22.5)],
}


def run(name, spread_ns, settings, seed):
    """None if the sounded channel does not allow the target."""
    with suppress(testbed.InfeasibleError):
        bench = edited(name, {"delay_spread_ns": spread_ns})
        return dict(testbed.run(bench, seed=seed, record=False, **settings))
    return None


def feasible(pool, job, wanted):
    """The results of the first seeds that are feasible, and how many were not."""
    results, seeds = [], count()
    while (lacking := wanted - sum(map(bool, results))) and len(results) < 5 * wanted:
        results += pool.map(job, [next(seeds) for _ in range(lacking)])
    return [result for result in results if result], results.count(None)


def accuracy(pool, seeds, variant):
    yield (
        "Bench",
        "Delay spread, ns",
        "Bits",
        "Target, dB",
        "Seeds refused",
        "Within 0.3 dB",
        "Worst, dB",
        "Lowest eighth, dB",
    )
    yield ("---",) * 8
    cases = product(NAMES, (100,), POINTS[1:2]) if variant else product(NAMES, (30, 100), POINTS)
    for name, spread_ns, (bits, target_db) in cases:
        settings = {"bits": bits, "target_db": target_db, **WIDE, **VARIANTS.get(variant, {})}
        results, refused = feasible(pool, partial(run, name, spread_ns, settings), seeds)
        errors = np.abs([errors_db(result) for result in results])
        lowest_db = min(eighths_db(result).min() for result in results)
        figures = (
            f"{100 * np.mean(errors <= 0.3):.0f} %",
            f"{errors.max():.2f}",
            f"{lowest_db:+.2f}",
        )
        yield name, spread_ns, bits, target_db, refused, *figures


def bit_errors(pool, seeds):
    yield "Modulation", "Beams", "BER", "Loss, mean, dB", "Loss, worst, dB"
    yield ("---",) * 5
    for (modulation, points), band in product(BER_POINTS.items(), ({}, WIDE)):
        results = []
        for name, (bits, target_db) in product(NAMES, points):
            settings = {"bits": bits, "target_db": target_db, "modulation": modulation, **band}
            results += feasible(pool, partial(run, name, 30, settings), seeds)[0]
        rates = np.concatenate([users_of(result, "ber").ravel() for result in results])
        losses = np.concatenate([loss_db(result).ravel() for result in results])
        beams, span = (
            "wideband" if band else "narrowband",
            f"{rates.min():.0e} to {rates.max():.0e}",
        )
        yield modulation, beams, span, f"{losses.mean():+.2f}", f"{max(losses, key=abs):+.2f}"


def main():
    seeds, variant = int(sys.argv[1]) if sys.argv[1:] else 20, "".join(sys.argv[2:])
    with ProcessPoolExecutor() as pool:
        for row in bit_errors(pool, seeds) if variant == "ber" else accuracy(pool, seeds, variant):
            print_row(*row)


if __name__ == "__main__":
    main()
