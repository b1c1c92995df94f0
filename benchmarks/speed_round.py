"""The host's share of a tracked round: one that needs no new sounding."""

import tempfile
from dataclasses import replace

import numpy as np

import testbed
from benchmarks.timing import Figure, best_times
from testbed.analysis.data import Demodulator
from testbed.analysis.link import Link
from testbed.analysis.outcome import Outcome, round_arrays, round_result
from testbed.analysis.planning import Planner
from testbed.analysis.retakes import observe
from testbed.analysis.sinr import read_users, sinr_estimators
from testbed.bench.trial import ResolvedTrial, Trial
from testbed.control.outer_loop import OuterLoop
from testbed.dsp.chain import level_dbfs, receive, transmit_words
from testbed.model.network import DIRECTIONS
from testbed.offline.replay import Replayer, WhatIf
from testbed.records.run import result_of

USB_BYTES_PER_S = 25e6


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        testbed.run("lab", rounds=2, out=folder)
        run = testbed.open_run(folder)
        record = result_of(run).rounds[-1]
        steps = {d: run.step(record.steps[d].measurement) for d in DIRECTIONS}
        planners = {d: _planner(run, record, d) for d in DIRECTIONS}
    bench, plan = run.bench, run.bench.plan

    def host_work():
        """All that every node and the controller compute, one after another on one core."""
        outcomes = []
        for direction, step in steps.items():
            beams = planners[direction].plan(bench.target_db, np.full(len(bench.users), 0.05))
            for weights in step.weights.values():
                if weights.precoders is not None:
                    level_dbfs(transmit_words(plan, weights), plan.word_bits)
            sinrs = {}
            for name, estimator in sinr_estimators(bench, direction, step.weights).items():
                words = step.captures[name].words
                received = receive(plan, step.weights[name], words, step.period)
                capture = replace(step.captures[name], **vars(received))
                sinrs[name] = observe(estimator, capture).estimate
            readings = read_users(bench, direction, step, sinrs, ())
            link = Link(bench, planners[direction].trial, planners[direction].channel, beams)
            outcomes.append(Outcome(link, step, readings, Demodulator(link), {}, 0, None))
            OuterLoop(len(readings)).update(readings, link.prediction.sinr_db)
        round_result(record, outcomes), round_arrays(outcomes)

    size = sum(c.words.nbytes for step in steps.values() for c in step.captures.values())
    (work_s,) = best_times(host_work)
    baseline = f"its {size / 1e6:.1f} MB of captures at 25 MB/s"
    work = "all host DSP of a tracked round on lab"
    return [Figure(work, baseline, work_s, size / USB_BYTES_PER_S, at_most=0.3)]


def _planner(run, record, direction):
    bench, trial = run.bench, ResolvedTrial.of(run.bench)
    channel = Replayer(run, WhatIf(Trial())).channel(record, trial, direction)
    ceilings = [record.levels[name].ceiling_dbm for name in bench.transmitters(direction)]
    return Planner(bench, trial, channel, ceilings)
