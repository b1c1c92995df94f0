"""Distributed Q-iCoMP on the paper's network: `python -m benchmarks.distributed [DROPS]`.

The SINR is that of the true channel, both by the paper's model and with the real converters'
correlated distortion. Then come whole runs on the simulated room benches.
It fails if under 95 % of users come within 0.5 dB of the target.
"""

import sys
import time

import numpy as np

from testbed.analysis.prediction import predict
from testbed.bench.load import load_bench
from testbed.control.session import run
from testbed.dsp.converters import Converter
from testbed.errors import InfeasibleError
from testbed.model.arrays import db
from testbed.model.band import TERMS
from testbed.model.network import Beams, ChannelState, Noise, Topology
from testbed.sim.hexagons import draw_hexagons
from testbed.solver.distributed import distributed_uplink
from testbed.solver.model import uplink_sinr
from testbed.solver.solve import solve

CELLS, USERS, ANTENNAS = 7, 4, 64
PAPER = load_bench("paper")
CONVERTER = Converter(3)
WHITE = Noise(0, {station.name: np.ones(ANTENNAS) for station in PAPER.stations})
WITHIN_DB, SHARE = 0.5, 0.95


def trial(pilots: int, steps: int | None, drops: int) -> float:
    """Prints one row, and returns the lower of its two shares."""
    model_db, real_db, extra_db, infeasible = [], [], [], 0
    start = time.process_time()
    for seed in range(drops):
        rng = np.random.default_rng(seed)
        H = draw_hexagons(Topology.equal(CELLS, USERS, ANTENNAS), rng)
        try:
            optimum_mw = solve(H, 0, CONVERTER.bits).uplink_power.sum()
        except InfeasibleError:
            infeasible += 1
            continue
        found = distributed_uplink(H, 0, CONVERTER, pilots=pilots, steps=steps, rng=rng)
        model_db.append(db(uplink_sinr(H, found.combiners, found.power_mw, CONVERTER.beta)))
        coefficients = H[..., None] * np.eye(TERMS)[0]
        exact = ChannelState("uplink", coefficients, np.zeros(H.shape), WHITE, (), ())
        power_mw, combiners = found.power_mw.ravel(), PAPER.topology.flat(found.combiners)
        beams = Beams("uplink", power_mw[:, None], combiners[..., None], PAPER.target_db)
        real_db.append(predict(PAPER, [CONVERTER] * CELLS, exact, beams).sinr_db)
        extra_db.append(db(found.power_mw.sum() / optimum_mw))
    shares = [np.mean(np.array(sinr_db) > -WITHIN_DB) for sinr_db in (model_db, real_db)]
    print(
        f"{pilots:4} pilots, {found.steps:4} steps: within {WITHIN_DB} dB {shares[0]:.1%} (model), "
        f"{shares[1]:.1%} (real); 5th percentile {np.percentile(real_db, 5):.2f} dB, "
        f"worst {np.min(real_db):.2f} dB; extra power {np.median(extra_db):.2f} dB (median), "
        f"{np.max(extra_db):.2f} dB (most); {infeasible} of {drops} drops infeasible; "
        f"{(time.process_time() - start) / drops:.2f} s a drop"
    )
    return float(min(shares))


def on_air(bench: str, seeds: int) -> float:
    """Prints one row for first rounds on simulated radios, and returns the share within reach."""
    errors_db, extra_db, spent_s = [], [], 0.0
    for seed in range(seeds):
        optimal = run(bench, record=False, seed=seed)
        start = time.process_time()
        learnt = run(bench, record=False, seed=seed, method="distributed")
        spent_s += time.process_time() - start
        for way in ("uplink", "downlink"):
            errors_db += [user["measured_db"] - user["target_db"] for user in learnt[way]["users"]]
            extra_db.append(learnt[way]["total_power_dbm"] - optimal[way]["total_power_dbm"])
    print(
        f"{bench}, {seeds} seeds: measured {min(errors_db):+.2f} to {max(errors_db):+.2f} dB from "
        f"the target; extra power at most {max(extra_db[::2]):.2f} dB up and "
        f"{max(extra_db[1::2]):.2f} dB down; {spent_s / seeds:.1f} s a run"
    )
    return float(np.mean(np.array(errors_db) > -WITHIN_DB))


def main() -> int:
    drops = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    shares = [trial(pilots, None, drops) for pilots in (5, 20)]
    for pilots, steps in ((5, 120), (20, 30), (20, 400)):
        trial(pilots, steps, drops)
    shares += [on_air(bench, 6) for bench in ("pluto", "lab")]
    return int(min(shares) < SHARE)


if __name__ == "__main__":
    sys.exit(main())
