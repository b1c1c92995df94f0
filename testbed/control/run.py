"""A whole run."""

from pathlib import Path
from typing import Any

from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel
from testbed.control.resuming import resumed_bench
from testbed.control.rig import Progress
from testbed.control.session import Session
from testbed.records.manifest import MANIFEST
from testbed.records.result import Result
from testbed.records.run import open_run, result_of


def run(
    bench: str | Path | Bench,
    *,
    out: str | Path | None = None,
    record: bool = True,
    resume: bool = False,
    channel: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Sounds, solves, pushes the weights and measures, for as many rounds as are asked.

    bench: a bench file, or "pluto", "lab" or "paper".
    out: the run's folder; a new one under runs/ by default. With record=False nothing is written.
    resume: go on with the unfinished run in `out`.
    channel: an array, a channel file or a run, to simulate in place of the bench's own channel.
    progress: called with a line of text at each stage.
    settings: any of bits, target_db, quantizer, method, ignore_quantization, rounds, seed,
        sounding, downlink, radios and impairments, in place of the bench's.
    """
    session = Session(
        bench, out=out, record=record, resume=resume, channel=channel, progress=progress, **settings
    )
    if resume and (finished := _finished(bench, Path(out or ""), channel, settings)):
        return finished
    with session:
        while session.rounds_left:
            session.push(session.solve())
            session.measure()
    assert session.result is not None
    return session.result


def _finished(
    bench: str | Path | Bench, folder: Path, channel: Any, settings: Any
) -> Result | None:
    """A run with nothing left to do needs no radio."""
    if not (folder / MANIFEST).exists():
        return None
    asked = resumed_bench(
        folder, bench, None if channel is None else GivenChannel.of(channel), settings
    )
    stored = open_run(folder)
    done = stored.complete and len(stored.rounds) >= asked.experiment.rounds
    return Result(result_of(stored), folder) if done else None
