"""Kills and freezes each process of a bench in each phase of a round: python -m benchmarks.faults

Every trial resumes the same run, at the default deadline. A separate libiio client watches the
emulated radios.
"""

import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from benchmarks.loopback_bench import LoopbackBench, alive, local_nodes, thaw
from testbed.bench.load import load_bench
from testbed.bench.schema import Bus
from testbed.bus.events import follow
from testbed.records.run import open_run

VICTIMS = ("controller", "local node", "remote node", "emulator")
SIGNALS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}
PHASES = ("finding", "ranging", "sounding", "solving", "measuring the up", "measuring the down")
LIMIT_S = 2.0
OWN_NODE_LIMIT_S = 2.5
_PATIENCE_S = 120.0


@dataclass(frozen=True)
class Outcome:
    was_loud: bool  # whether a radio that software can reach was on the air at the fault
    silent_s: float  # from the fault until the last such radio was seen on the air
    allowed_s: float
    named: bool  # whether the error names the culprit, and each radio left for `testbed mute`
    message: str
    rounds_lost: int
    strays: int  # node processes that outlived their run

    @property
    def ok(self) -> bool:
        sound = self.named and not self.rounds_lost and not self.strays
        return sound and self.silent_s <= self.allowed_s


def trial(bench: LoopbackBench, victim: str, fault: str, phase: str) -> Outcome:
    bench.revive()
    run = bench.start("run", bench.file, "--out", "run", "--resume", log="run")
    finished = _rounds(bench)
    with closing(follow(load_bench(bench.file), run.pid, _PATIENCE_S, lambda _: None)) as events:
        # Until the run has a finished round, it has nothing to lose.
        nodes, reached, early = {}, False, phase in PHASES[:3]
        for event in (json.loads(received.line) for received in filter(None, events)):
            nodes = nodes or local_nodes(run.pid)
            finished = event["round"] if event["kind"] == "round" else finished
            text = (event.get("phase") or event).get("text")
            reached = reached if text is None else phase in text.lower()
            on_air = "transmitting" in event.get("states", {}).values()
            if reached and (on_air or phase == "solving") and (finished or early):
                break
        else:
            raise RuntimeError(f"the run never reached {phase!r}: {bench.log('run')}")
    pids = (run.pid, nodes["a2"], bench.node.pid, bench.emulator.pid)
    pid = dict(zip(VICTIMS, pids, strict=True))[victim]
    os.kill(pid, SIGNALS[fault])
    try:
        was_loud, silent_s = _watch(bench, run, victim, fault, pid)
    finally:
        thaw(pid)
    run.wait(_PATIENCE_S)
    if fault == "killed":
        for process in (bench.node, bench.emulator):
            if process.pid == pid:
                process.wait()
    message = bench.log("run").partition("testbed: ")[2].strip()
    culprit = {"local node": 'node "a2"', "remote node": 'node "a1"', "emulator": "radio"}
    named = run.returncode == 1 and culprit.get(victim, "controller was frozen") in message
    if (victim, fault) == ("controller", "killed"):  # only the node is left to say so
        message = bench.log("node").splitlines()[-1]
        named = f"(process {pid}), has gone" in message
    if bench.emulator.poll() is None:
        time.sleep(1.0 if (victim, fault) == ("remote node", "frozen") else 0)  # it wakes up
        for name in bench.loud():
            named &= f'"{name}"' in message.partition("not confirmed")[2]
            named &= bench.start("mute", bench.file, name, "--direct", log="mute").wait() == 0
        named &= not bench.loud()
    end = time.monotonic() + 10
    while any(map(alive, nodes.values())) and time.monotonic() < end:
        time.sleep(0.1)
    # Only a frozen node has to be waited for. Every other fault shows at once.
    frozen_s = {"local node": OWN_NODE_LIMIT_S, "remote node": LIMIT_S + bench.deadline_s}
    allowed_s = frozen_s.get(victim, LIMIT_S) if fault == "frozen" else LIMIT_S
    lost = max(finished - _rounds(bench), 0)
    return Outcome(
        was_loud, silent_s, allowed_s, named, message, lost, sum(map(alive, nodes.values()))
    )


def _watch(
    bench: LoopbackBench, run: subprocess.Popen, victim: str, fault: str, pid: int
) -> tuple[bool, float]:
    if victim == "emulator":
        run.wait(_PATIENCE_S)
        if fault == "killed":
            return False, 0.0
        thaw(pid)  # the radios can be reached from now on
    start, silent_s, first = time.monotonic(), 0.0, None
    # The nodes of "a" and "a2" ended with their run, before their radios could be reached again.
    beyond_reach = {"remote node": {"a1"}, "emulator": {"a", "a2"}}.get(victim, set())
    while (now_s := time.monotonic() - start) < _PATIENCE_S:
        if loud := bench.loud() - beyond_reach:
            silent_s = time.monotonic() - start
        first = bool(loud) if first is None else first
        if victim == "controller" and now_s > LIMIT_S + 0.5:
            thaw(pid)
        if run.poll() is not None and not loud and now_s > LIMIT_S:
            break
        time.sleep(0.03)
    return bool(first or silent_s), silent_s


def _rounds(bench: LoopbackBench) -> int:
    folder = bench.folder / "run"
    return len(open_run(folder).rounds) if any(folder.glob("rounds/*")) else 0


def main() -> None:
    failures, worst_s, deadline_s = 0, defaultdict(list), Bus().deadline_s
    with tempfile.TemporaryDirectory() as folder, LoopbackBench(Path(folder), deadline_s) as bench:
        # The last phases first, so that there are finished rounds to lose.
        for phase, victim, fault in itertools.product(reversed(PHASES), VICTIMS, SIGNALS):
            outcome = trial(bench, victim, fault, phase)
            failures += not outcome.ok
            if outcome.was_loud:
                worst_s[victim, fault].append(outcome.silent_s)
            air = f"silent after {outcome.silent_s:.2f} s" if outcome.was_loud else "was silent"
            print(
                f"{'ok  ' if outcome.ok else 'FAIL'} {victim} {fault}, {phase}: {air} (at most "
                f"{outcome.allowed_s:g}), {outcome.rounds_lost} of {_rounds(bench)} rounds lost, "
                f"{outcome.strays} strays\n     {outcome.message}",
                flush=True,
            )
    for (victim, fault), times_s in worst_s.items():
        print(
            f"{victim} {fault}: at worst {max(times_s):.2f} s, in {len(times_s)} trials on the air"
        )
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
