"""A round's time by stage, from 6 to 60 simulated radios. It includes working out the air."""

import testbed
from testbed.bench.load import build_bench, load_bench

STAGES = ("synchronise", "range", "sound", "solve", "uplink", "downlink")


def grown_tables(cells):
    """So many cells like lab's, on the simulator's 10 m grid, in keys that every release has."""
    return {
        "rf": {"connection": "radiating", "max_power_dbm": -10},
        "experiment": {"target_db": 0, "symbols": 16384},  # lab's length, at a lower target
        "cells": [
            {
                "name": f"c{n}",
                "station": {"name": f"c{n}", "board": "fmcomms5"},
                "users": [{"name": f"c{n}-{u}", "board": "pluto"} for u in (1, 2)],
            }
            for n in range(cells)
        ],
    }


def grown(cells):
    return build_bench(grown_tables(cells), "grown")


def measure() -> list[str]:
    lines = [
        f"\n| Radios | {' | '.join(STAGES)} | First round, s | Tracked round, s |",
        "|---" * (len(STAGES) + 3) + "|",
    ]
    for bench in (load_bench("lab"), *map(grown, (4, 10, 20))):
        first, second = testbed.run(bench, rounds=2, record=False)["rounds"]
        stages = [first["timing_s"][stage] for stage in STAGES]
        tracked = sum(second["timing_s"][stage] for stage in STAGES[3:])
        cells = [f"{seconds:.2f}" for seconds in (*stages, sum(stages), tracked)]
        lines.append(f"| {len(bench.all_radios)} | {' | '.join(cells)} |")
    return lines
