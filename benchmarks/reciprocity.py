"""The downlink from uplink sounding alone, over seeds: python -m benchmarks.reciprocity [SEEDS].

Each seed's radios are calibrated once, switched off and on, and then run at every point.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy import GRIDS, LEAST_MARGIN_DB
from benchmarks.tables import print_header, print_row
from tests.calibration.helpers import calibrated, measure_downlink, record_errors, rms

ROUNDS, POINTS = GRIDS["typical"]


def one_seed(name, seed):
    with tempfile.TemporaryDirectory() as folder:
        bench, result = calibrated(name, Path(folder), seed)
        trials = [
            (
                measure_downlink(bench, *point, ROUNDS),
                measure_downlink(bench, *point, 1, "uncalibrated"),
            )
            for point in POINTS
        ]
        return (
            [entry["passed"] for entry in result["results"]],
            record_errors(result.folder),
            trials,
        )


def ratios(errors):
    gain_db, phase_deg = (rms(np.concatenate(part)) for part in zip(*errors, strict=True))
    return f"{gain_db:.3f} dB, {phase_deg:.2f}°"


def summarise(pairs):
    kept = [pair for pair in pairs if pair[0].margin_db >= LEAST_MARGIN_DB]
    if not kept:
        return len(pairs), *["–"] * 6
    first = np.abs([with_it.open_loop_db for with_it, _ in kept])
    without = np.abs([t.open_loop_db for _, t in kept if t.open_loop_db is not None])
    return (
        len(pairs) - len(kept),
        f"{sum(t.source == 'records' for t, _ in kept)} of {len(kept)}",
        ratios([t.ratio_errors for t, _ in kept]),
        f"{100 * np.mean(first <= 0.5):.0f} %",
        f"{first.max():.2f}",
        f"{np.abs([t.last_round_db for t, _ in kept]).max():.2f}",
        f"{100 * np.mean(without <= 0.5):.0f} %",
    )


def main():
    seeds, lines = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20), []
    print_header(
        "Bench | Bits | Target, dB | Seeds left out | Ratios from records | Ratios' error, rms | "
        "Open loop within 0.5 dB | Open loop, worst, dB | Last round, worst, dB | "
        "Uncalibrated within 0.5 dB"
    )
    with ProcessPoolExecutor() as pool:
        for name in ("lab", "pluto"):
            passed, errors, trials = zip(*pool.map(partial(one_seed, name), seeds), strict=True)
            for point, pairs in zip(POINTS, zip(*trials, strict=True), strict=True):
                row = name, *point, *summarise(pairs)
                print_row(*row)
            lines.append(
                f"{name}: the recorded ratios are out by {ratios(errors)} rms, and "
                f"{np.sum(passed)} of {np.size(passed)} records passed their checks."
            )
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
