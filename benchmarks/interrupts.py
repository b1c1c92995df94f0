"""Interrupts live runs at random instants: `python -m benchmarks.interrupts [TRIALS [SEED]]`.

Half of the signals are SIGINT and half SIGTERM, and half of the runs get a second one soon after.
Each run has to end with the right status and no traceback, with its radios silent, and with the
live page telling the same story as the terminal.
"""

import json
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import testbed
from benchmarks.loopback_bench import LoopbackBench
from testbed.cli.main import main as command_line
from testbed.sim.transceiver import Transceiver

CALLERS = ("command", "main thread", "other thread")
RADIOS = ("simulated", "emulated")
_UNRECORDED = "The rounds from here on are not recorded"
_PATIENCE_S = 120.0


def child(caller: str, bench: str) -> None:
    """Be the interrupted program. NAME.loud exists while a simulated attenuator is open."""
    set_tx_gain = Transceiver.set_tx_gain

    def noting(radio: Transceiver, gain_db: list[float]) -> None:
        marker = Path(f"{radio.name}.loud")
        marker.touch() if max(gain_db) > radio.board.min_tx_gain_db else marker.unlink(True)
        set_tx_gain(radio, gain_db)

    Transceiver.set_tx_gain = noting
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    if caller == "command":
        sys.argv[1:] = [*(["demo"] if bench == "lab" else ["run", bench]), "--live", "--out", "run"]
        print("Ready", file=sys.stderr, flush=True)
        return command_line()
    run, status = partial(testbed.run, bench, live=True, out="run"), 0
    if caller == "other thread":
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        print("Ready", file=sys.stderr, flush=True)
        if caller == "main thread":
            run()
        else:
            threading.Thread(target=run).start()
            time.sleep(_PATIENCE_S)
    except KeyboardInterrupt:
        status = 130
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    sys.exit(status)


class Watched:
    """A run in a process of its own, with what its terminal and its page have been told."""

    def __init__(self, folder: Path, caller: str, bench: str, loud: Callable[[], set[str]]) -> None:
        program = (
            f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
            "from benchmarks.interrupts import child; child(*sys.argv[1:])"
        )
        self.process = subprocess.Popen(
            [sys.executable, "-c", program, caller, bench],
            cwd=folder,
            text=True,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        self.said, self.page, self.loud_at_end = "", {}, set()
        self._loud = loud
        self._threads = [threading.Thread(target=self._read_terminal, daemon=True)]
        self._threads[0].start()

    def wait_for(self, words: str) -> None:
        end = time.monotonic() + _PATIENCE_S
        while words not in self.said:
            assert self.process.poll() is None and time.monotonic() < end, self.said
            time.sleep(0.002)

    def finish(self) -> int:
        try:
            self.process.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
        for thread in self._threads:
            thread.join()
        self.process.stderr.close()
        return self.process.wait()

    def _read_terminal(self) -> None:
        for line in self.process.stderr:
            self.said += line
            if found := re.match(r"Live page: http://([\d.:]+)/", line):
                self._threads.append(threading.Thread(target=self._read_page, args=[found[1]]))
                self._threads[-1].start()

    def _read_page(self, address: str) -> None:
        with closing(HTTPConnection(address, timeout=_PATIENCE_S)) as connection:
            while self.page.get("status", "waiting") in ("waiting", "running"):
                try:
                    connection.request("GET", f"/state?edition={self.page.get('edition', '')}")
                    self.page = json.load(connection.getresponse())
                except (OSError, HTTPException):
                    return
                time.sleep(0.1)
        self.loud_at_end = self._loud()


def problems(run: Watched, status: int, folder: Path, caller: str, number: int) -> list[str]:
    """Return what is wrong with how a run ended on the signal `number`."""
    result = folder / "run" / "result.json"
    complete = result.exists() and json.loads(result.read_text())["status"] == "complete"
    expected = 0 if complete and caller != "other thread" else 130
    if (caller, number) == ("main thread", signal.SIGTERM):  # That program has no handler for it.
        expected = -signal.SIGTERM
    states = {node["state"] for node in run.page.get("nodes", ())}
    transmitted = any((folder / "run").glob("steps/*"))
    # A run that was stopped within its first moments may be gone before the page has joined it.
    joined = run.page.get("status", "waiting") != "waiting" or transmitted
    checks = {
        f"exit status {status}": status == expected,
        "a traceback": "Traceback" not in run.said and "Exception ignored" not in run.said,
        "a warning in the terminal": not re.search('not confirmed|node "', run.said),
        f"on the air after the end: {run.loud_at_end}": not run.loud_at_end,
        f"the page's fault: {run.page.get('fault')}": not run.page.get("fault"),
        f"the page's status: {run.page.get('status')}": not joined
        or run.page.get("status") == "interrupted",
        f"the page's radios: {states}": states == {"muted"} or not transmitted,
    }
    return [problem for problem, holds in checks.items() if not holds]


def trial(
    rng: random.Random, caller: str, emulated: LoopbackBench | None, first_round_s: float | None
) -> tuple[str, list[str], float]:
    """Interrupt one run: within `first_round_s` of its start, or else in its later rounds.

    Return what was done, the problems, and the time from the start to the signal.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        loud = emulated.loud if emulated else lambda: {p.stem for p in folder.glob("*.loud")}
        run = Watched(folder, caller, str(emulated.file) if emulated else "lab", loud)
        numbers = rng.choices([signal.SIGINT, signal.SIGTERM], k=1) * rng.choice([1, 2])
        try:
            run.wait_for("Ready")
            start = time.monotonic()
            if first_round_s is None:
                run.wait_for(_UNRECORDED)
            time.sleep(rng.uniform(0.01, first_round_s or 1.5))
            at_s = time.monotonic() - start
            for number in numbers:
                run.process.send_signal(number)
                time.sleep(10 ** rng.uniform(-4, 0))
        except BaseException:
            run.process.kill()
            raise
        status = run.finish()
        run.loud_at_end |= loud()
        found = problems(run, status, folder, caller, numbers[0])
    done = f"{' + '.join(number.name for number in numbers)} at {at_s:.2f} s, exit status {status}"
    return done, [*found, run.said[-3000:]] if found else [], at_s


def main(trials: int = 200, seed: int = 0) -> None:
    rng, failures, first_round_s = random.Random(seed), 0, {}
    kinds = [(caller, radios) for caller in (CALLERS[0], *CALLERS) for radios in RADIOS]
    with tempfile.TemporaryDirectory() as folder, LoopbackBench(Path(folder), 10) as emulated:
        emulated.file.write_text(emulated.file.read_text().replace("rounds = 10000", "rounds = 1"))
        emulated.revive()
        for count in range(trials):
            caller, radios = kind = kinds[count % len(kinds)]
            early_s = first_round_s.get(kind) if rng.random() < 0.5 else None
            bench = emulated if radios == "emulated" else None
            done, found, at_s = trial(rng, caller, bench, early_s)
            if early_s is None:
                first_round_s[kind] = at_s
            failures += bool(found)
            verdict = "FAIL" if found else "ok  "
            print(
                f"{count + 1:3} {verdict} {caller}, {radios}: {done}", *found, sep="\n", flush=True
            )
    print(f"{trials - failures} of {trials} ended cleanly.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
