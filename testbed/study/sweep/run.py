"""A whole sweep: each point is committed as it completes."""

import itertools
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from importlib import metadata
from pathlib import Path

from testbed.bench.load import with_defaults
from testbed.control.preparation import GivenChannel
from testbed.errors import Error, InputError
from testbed.records.files import lock_folder, new_folder, remove_partial
from testbed.records.sweep import MANIFEST, POINTS, Point, Sweep, SweepManifest, open_sweep
from testbed.study.cluster import connect, on_cluster
from testbed.study.pool import Lost, Progress, on_local_workers, ticker, worker_count
from testbed.study.sweep.plan import Request, Task, plan_resumed, plan_sweep
from testbed.study.sweep.point import failed_point, run_point, simulate_point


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
    """Run every point of a grid, or with `resume` those of `out` that are missing or failed."""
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
            plan = plan_resumed(sweep, source, request, channel)
        else:
            sweep, plan = None, plan_sweep(source, request, channel)
        on_air = plan[0].bench.radios == "hardware"
        if on_air and (scheduler is not None or (workers or 1) > 1):
            raise InputError(
                "points on real radios run one after another. Leave --workers and --scheduler "
                "out, or add --solver-only or `--radios simulated`."
            )
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        if sweep is None:
            folder = new_folder(out, f"sweep-{plan[0].bench.name}")
            stack.enter_context(lock_folder(folder))
            sweep = _begin(folder, request, plan[0])
        remove_partial(sweep.folder / POINTS)
        numbers = sweep.unfinished()
        tasks = [plan[number - 1] for number in numbers]
        say(f"{len(tasks)} of {len(plan)} points to run, into {sweep.folder}")
        answers: Generator[tuple[int, Point | Lost], None, None]
        if on_air:
            answers = _one_by_one(tasks, numbers, sweep.folder)
        elif client is None:
            answers = on_local_workers(simulate_point, tasks, count)
        else:
            answers = on_cluster(simulate_point, tasks, client, say)
        stack.callback(sweep.write_table)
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


def _begin(folder: Path, request: Request, first: Task) -> Sweep:
    if first.channel:
        first.channel.store(first.bench, folder)
    manifest = SweepManifest(
        kind="sweep",
        version=metadata.version("comp-testbed"),
        source=first.source,
        **vars(request),
        channel_source=first.channel.source if first.channel else None,
        bench=with_defaults(first.bench),
    )
    return Sweep.create(folder, manifest)


def _one_by_one(
    tasks: Sequence[Task], numbers: Sequence[int], folder: Path
) -> Generator[tuple[int, Point], None, None]:
    """Run points in this process, whose end mutes the radios, and keep each as a whole run."""
    for index, (task, number) in enumerate(zip(tasks, numbers, strict=True)):
        # A measurement cannot be had again, so a second attempt leaves the first alone.
        names = (f"runs/{number:06d}" + f"-{n}" * (n > 1) for n in itertools.count(1))
        name = next(name for name in names if not (folder / name).exists())
        try:
            point = run_point(task, folder / name)
        except Error as error:
            yield index, failed_point(task, str(error)).model_copy(update={"run": name})
            raise
        yield index, point.model_copy(update={"run": name})
