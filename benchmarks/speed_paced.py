"""A round that sounds both directions, through the driver, on an emulator at a Pluto's pace.

The run is made twice. The second time the emulator only plays back the first one's captures, which
leaves out its own time for working out the air.
"""

import multiprocessing
import tempfile
from collections import defaultdict
from functools import cache

import numpy as np

import testbed
from benchmarks.timing import Figure
from testbed.bench.load import bench_tables, build_bench
from testbed.radio.protocol import BYTES_PER_SAMPLE
from testbed.sim.iiod.emulator import EmulatedBoard, Emulator
from testbed.sim.iiod.server import serve
from testbed.sim.transceiver import BYTES_PER_S
from tests.trials import edited, errors_db, steps_by_round


def _bench():
    return edited("lab", {"transfer_time": True, "doppler_hz": 0.05})


def _emulate_twice(pipe):
    blocks, listen = defaultdict(list), EmulatedBoard._listen

    def record(board, count, contiguous):
        blocks[board._radio.name].append(block := cache(listen(board, count, contiguous)))
        return block

    for playing_back in (False, True):
        EmulatedBoard._listen = record
        if playing_back:
            EmulatedBoard._listen = lambda board, *_: blocks[board._radio.name].pop(0)
            EmulatedBoard.apply = lambda _: None
        with serve(Emulator(_bench())) as uris:
            pipe.send(uris)
            pipe.recv()


def _run(pipe, folder):
    uris, tables = pipe.recv(), bench_tables(_bench())
    for radio in (r for cell in tables["cells"] for r in (cell["station"], *cell["users"])):
        radio["uri"] = uris[radio["name"]]
    try:
        return testbed.run(build_bench(tables, "paced"), radios="hardware", rounds=12, out=folder)
    finally:
        pipe.send(None)


def measure() -> list[Figure]:
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    context.Process(target=_emulate_twice, args=(far_end,), daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        first, result = (_run(pipe, f"{folder}/{name}") for name in ("first", "again"))
        np.testing.assert_allclose(errors_db(result), errors_db(first), atol=1e-6)
        run = testbed.open_run(result.folder)
        full = np.flatnonzero(np.array(steps_by_round(result)) == 4)
        last = result["rounds"][full[-1]]["steps"]["downlink"]["measurement"]
        size = sum(_bytes(run.step(number), run.bench) for number in range(last - 3, last + 1))
    round_s = np.diff([record["time_s"] for record in result["rounds"]])[full - 1].min()
    baseline = f"its {size / 1e6:.1f} MB of waveforms and captures at 25 MB/s"
    work = "a recorded round of lab that sounds both directions"
    return [Figure(work, baseline, round_s, size / BYTES_PER_S, at_most=1.5)]


def _bytes(step, bench):
    antennas = sum(bench.radio(name).channels for name in step.senders)
    sent = antennas * step.period * bench.plan.oversampling * BYTES_PER_SAMPLE
    return sent + sum(capture.words.nbytes for capture in step.captures.values())
