"""A whole sweep: each point is committed as it completes."""

import itertools
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from testbed.control.preparation import GivenChannel
from testbed.errors import Error, InputError
from testbed.records.files import new_folder, remove_partial
from testbed.records.lock import lock_folder
from testbed.records.sealed import Record
from testbed.study.sweep.cluster import connect, on_cluster
from testbed.study.sweep.plan import Request, Task, plan_sweep
from testbed.study.sweep.point import failed_point, run_point, simulate_point
from testbed.study.sweep.pool import Lost, on_local_workers, worker_count
from testbed.study.sweep.resume import resumed_plan
from testbed.study.sweep.store import MANIFEST, POINTS, Sweep, create_sweep, open_sweep
from testbed.study.sweep.table import TABLE, rows_of, write_csv

Progress = Callable[[str], None]
_QUIET_S = 1.0


def run_sweep(
    source: str | Path,
    request: Request,
    say: Progress,
    *,
    channel: GivenChannel | None = None,
    out: Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """With `resume`, runs the points of `out` that are missing or failed."""
    if resume and out is None:
        raise InputError("--resume needs the sweep's folder: add --out DIR.")
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts this host's workers. Leave it out with --scheduler.")
    count = worker_count(workers)
    with ExitStack() as stack:
        # A sweep that was killed before it wrote anything simply starts.
        if resume and out and (out / MANIFEST).exists():
            stack.enter_context(lock_folder(out))
            sweep = open_sweep(out)
            plan = resumed_plan(sweep, source, request, channel)
        else:
            sweep, plan = None, plan_sweep(source, request, channel)
        on_air = plan.bench.radios == "hardware"
        if on_air and (scheduler is not None or (workers or 1) > 1):
            raise InputError(
                "points on real radios run one after another. Leave --workers and --scheduler "
                "out, or add --solver-only or `--radios simulated`."
            )
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        if sweep is None:
            folder = new_folder(out, f"sweep-{plan.bench.name}")
            stack.enter_context(lock_folder(folder))
            sweep = create_sweep(folder, plan)
        remove_partial(sweep.folder / POINTS)
        numbers = sweep.unfinished()
        tasks = [plan.tasks[number - 1] for number in numbers]
        say(f"{len(tasks)} of {len(plan.tasks)} points to run, into {sweep.folder}")
        answers: Generator[tuple[int, Record | Lost], None, None]
        if on_air:
            answers = _one_by_one(tasks, numbers, sweep.folder)
        elif client is None:
            answers = on_local_workers(simulate_point, tasks, count)
        else:
            answers = on_cluster(simulate_point, tasks, client, say)
        stack.callback(_write_table, sweep)
        stack.enter_context(closing(answers))
        tick = ticker(say, len(tasks), "points")
        try:
            for index, answer in answers:
                if isinstance(answer, Lost):
                    answer = failed_point(tasks[index], answer.message)
                sweep.commit(numbers[index], answer)
                tick()
        except (Error, KeyboardInterrupt) as stop:
            # The sweep is what goes on, not the run of one point.
            notes = [note for note in getattr(stop, "__notes__", ()) if "--resume" not in note]
            kept = f"{sweep.size - len(sweep.unfinished())} of {sweep.size} points are kept"
            stop.__notes__ = [*notes, f"{kept} in {sweep.folder}; --resume goes on from them."]
            raise
    return sweep


def ticker(say: Progress, total: int, things: str) -> Callable[[], None]:
    """A function to call as each thing is done. It reports at most once a second."""
    start_s = last_s = time.monotonic()
    counter = itertools.count(1)

    def tick() -> None:
        nonlocal last_s
        done, now_s = next(counter), time.monotonic()
        if done == total or now_s - last_s >= _QUIET_S:
            last_s, left_s = now_s, (now_s - start_s) * (total / done - 1)
            left = f"{left_s:.0f} s" if left_s < 120 else f"{left_s / 60:.0f} min"
            # At first the time is mostly the workers' start.
            known = min(total / 20, 50) <= done < total
            say(f"{done} of {total} {things} done" + f", about {left} left" * known)

    return tick


def _one_by_one(
    tasks: Sequence[Task], numbers: Sequence[int], folder: Path
) -> Generator[tuple[int, Record], None, None]:
    """In this process, whose end mutes the radios. A measurement cannot be had again, so each is
    kept as a whole run, and a second attempt leaves the first alone."""
    for index, (task, number) in enumerate(zip(tasks, numbers, strict=True)):
        names = (f"runs/{number:06d}" + f"-{n}" * (n > 1) for n in itertools.count(1))
        name = next(name for name in names if not (folder / name).exists())
        try:
            record = run_point(task, folder / name)
        except Error as error:
            yield index, failed_point(task, str(error)) | {"run": name}
            raise
        yield index, record | {"run": name}


def _write_table(sweep: Sweep) -> None:
    if sweep.points:
        write_csv(sweep.folder / TABLE, rows_of(sweep))
