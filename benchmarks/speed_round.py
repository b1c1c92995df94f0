"""The host's share of a tracked round: one that needs no new sounding."""

import tempfile

import numpy as np

import testbed
from benchmarks.timing import Figure, best_times
from testbed.analysis.channel import assemble, estimate_noise, hear
from testbed.analysis.outcome import Outcome, round_arrays, round_record
from testbed.analysis.planning import Planner
from testbed.analysis.sinr import read_step
from testbed.bench.topology import senders
from testbed.control.outer_loop import Feedback
from testbed.dsp.chain import is_clipped, level_dbfs, receive_streams, transmit_words
from testbed.model.topology import DIRECTIONS

USB_BYTES_PER_S = 25e6


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        record = testbed.run("lab", rounds=2, out=folder)["rounds"][-1]
        run = testbed.open_run(folder)
        steps = {d: run.step(record["steps"][d]["measurement"]) for d in DIRECTIONS}
        planners = {d: _planner(run, record, d) for d in DIRECTIONS}
    bench, target_db = run.bench, np.full(len(run.bench.users), 5.0)

    def host_work():
        """All that every node and the controller compute, one after another on one core."""
        outcomes = {}
        for direction, step in steps.items():
            beams = planners[direction].plan(target_db, np.full(len(target_db), 0.05))
            for weights in step.weights.values():
                if weights.precoders is not None:
                    level_dbfs(transmit_words(bench.plan, weights))
            for name, capture in step.captures.items():
                level_dbfs(capture.words), is_clipped(capture.words)
                receive_streams(bench.plan, step.weights[name], capture.words, step.period)
            readings = read_step(bench, direction, step)
            outcome = Outcome(bench, planners[direction].sounding, beams, step, readings)
            Feedback(len(target_db)).update(readings, outcome.prediction.sinr_db)
            outcomes[direction] = outcome
        round_record(outcomes), round_arrays(outcomes)

    size = sum(c.words.nbytes for step in steps.values() for c in step.captures.values())
    (work_s,) = best_times(host_work)
    baseline = f"its {size / 1e6:.1f} MB of captures at 25 MB/s"
    work = "all host DSP of a tracked round on lab"
    return [Figure(work, baseline, work_s, size / USB_BYTES_PER_S, at_most=1)]


def _planner(run, record, direction):
    bench, numbers = run.bench, record["steps"][direction]
    levels = [(radio.name, record["levels"][radio.name]) for radio in senders(bench, direction)]
    heard = [
        hear(bench, run.step(number), name, np.array(level["full_scale_dbm"]))
        for (name, level), number in zip(levels, numbers["pilots"], strict=True)
    ]
    sounding = assemble(bench, direction, estimate_noise(run.step(numbers["noise"])), heard)
    return Planner(
        bench, direction, sounding, [level["ceiling_dbm"] for _, level in levels], "optimal"
    )
