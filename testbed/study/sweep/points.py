"""Running a sweep's task: its trials go to a session, or to the solver alone, and become points."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.bench.trial import ResolvedTrial, Trial, with_trial
from testbed.errors import ConvergenceError, Error, InfeasibleError, InputError
from testbed.model.results import BothDirections, RoundResult, RunHeader
from testbed.records import rounds
from testbed.records.result import TrialResult
from testbed.records.run import manifest_of, open_run
from testbed.records.sweep import Point
from testbed.records.writer import RunWriter
from testbed.sim.scenario import modelled_channels
from testbed.study.modelled import solve_trial
from testbed.study.sweep.plan import Group, Task

Points = Iterator[tuple[int, Point]]  # each with its number


def all_points(task: Task) -> list[tuple[int, Point]]:
    """Run a task on a worker, without recording it."""
    return list(run_task(task, None))


def run_task(task: Task, folder: Path | None) -> Points:
    """Yield a task's points as they are done. With the sweep's `folder`, they are recorded there.

    An error fails the points in progress. A recorded task is on real radios, so the error is then
    raised too. Any other task goes on with its next points.
    """
    waiting = deque(task.groups)
    while waiting:
        try:
            yield from (
                _solved(task, waiting)
                if task.source == "model"
                else _measured(task, waiting, folder)
            )
        except Exception as error:
            known = isinstance(error, Error)
            if waiting and (known or not folder):
                message = str(error) if known else f"{type(error).__name__}: {error}"
                yield from failed_points(task, [waiting.popleft()], message)
            if folder:
                raise


def failed_points(task: Task, groups: Iterable[Group], message: str) -> Points:
    """Yield some of a task's points with the status "failed"."""
    for number, trial in itertools.chain.from_iterable(group.items() for group in groups):
        yield number, _point(task, trial, Error(message))


def _solved(task: Task, waiting: deque[Group]) -> Points:
    """Solve the waiting points on the task's channel, taking each group off as it is done."""
    bench, given = task.setup
    if given is None:
        channels = modelled_channels(bench)
    else:
        channels = given.uplink, given.uplink if given.downlink is None else given.downlink
    while waiting:
        for number, trial in waiting[0].items():
            answer: BothDirections | Error
            try:
                resolved = ResolvedTrial.of(with_trial(bench, trial), trial.method)
                answer = solve_trial(bench, resolved, *channels)
            except (InfeasibleError, ConvergenceError, InputError) as error:
                answer = error
            yield (
                number,
                _point(
                    task, trial, answer, power_units=None if isinstance(answer, Error) else "model"
                ),
            )
        waiting.popleft()


def _measured(task: Task, waiting: deque[Group], folder: Path | None) -> Points:
    """Measure the waiting points in one session, taking each group off as it is done."""
    from testbed.control.session import Session  # slow to import, and the solver does without

    (bench, channel), first = task.setup, next(iter(waiting[0].values()))
    # The bench's own method and target may not suit the grid, so the first point's are used.
    method = first.method and ("distributed" if first.method == "distributed" else "optimal")
    own = override(bench, method=method, target_db=first.target_db, compare=())
    out = folder and folder / _unused_name(folder, "sessions", min(waiting[0]))
    first_point: dict[int, int] = {}  # by the round that first used each sounding
    # Without a bandwidth, a session would take the whole of a wideband channel's.
    width_hz = own.rf.symbol_rate_hz if channel else None
    with Session(
        own, out=out, record=out is not None, channel=channel, bandwidth_hz=width_hz
    ) as session:
        while waiting:
            group, done = waiting[0], rounds.last_round(out) if out else 0
            answers = session.run(group.values(), rounds=own.experiment.rounds, return_errors=True)
            for (number, trial), answer in zip(group.items(), answers, strict=True):
                more: dict[str, object] = {}
                if not isinstance(answer, Error):
                    shared = first_point.setdefault(answer.trial.sounded_in_round, number)
                    more = {"sounded_at_point": shared, "power_units": session.header.power_units}
                if folder and out:
                    more["run"] = name = _unused_name(folder, "runs", number)
                    _extract(out, done, folder / name, with_trial(own, trial), answer)
                yield number, _point(task, trial, answer, **more)
            waiting.popleft()


def _unused_name(folder: Path, kind: str, number: int) -> str:
    """Return a name for a point's folder. A second attempt leaves the first one's alone."""
    first = f"{kind}/{number:06d}"
    names = itertools.chain([first], (f"{first}-{attempt}" for attempt in itertools.count(2)))
    return next(name for name in names if not (folder / name).exists())


def _extract(session: Path, after: int, out: Path, bench: Bench, last: TrialResult | Error) -> None:
    """Copy one trial's rounds out of a session's record, as a whole run of that trial's bench."""
    source, name = open_run(session), None if isinstance(last, Error) else last.trial.name
    since = range(after + 1, rounds.last_round(session) + 1)
    recorded = (rounds.read_round(session, number) for number in since)
    results = [
        _as_the_benchs_own(each) for each in recorded if each.trial and each.trial.name == name
    ]
    header = manifest_of(source).header.model_copy(update=dict(ResolvedTrial.of(bench).settings()))
    assert isinstance(header, RunHeader)
    writer = RunWriter.create(out, bench, header)
    try:
        writer.copy_rounds(source, results)
    except BaseException:
        writer.finish("incomplete", "interrupted")
        raise
    if isinstance(last, Error):
        writer.finish("incomplete", str(last))
    else:
        writer.finish("complete")


def _as_the_benchs_own(result: RoundResult) -> RoundResult:
    uplink, downlink = (
        part.model_copy(update={"method": None}) for part in (result.uplink, result.downlink)
    )
    return result.model_copy(update={"trial": None, "uplink": uplink, "downlink": downlink})


def _point(task: Task, trial: Trial, answer: BothDirections | Error, **more: object) -> Point:
    """Return the point for a trial's result, or for the error that it ended with."""
    bench = with_trial(task.setup[0], trial, check=False)
    own_db = (
        bench.experiment.target_db if u.target_db is None else u.target_db for u in bench.users
    )
    point: dict[str, object] = {
        "antennas": _common(bench.topology.antennas_per_cell),
        "bits": _common(bench.converter(station).bits or "inf" for station in bench.stations),
        "method": trial.name or bench.experiment.method,
        "target_db": _common(own_db),
        "seed": bench.experiment.seed,
        "source": task.source,
    }
    return Point.model_validate(point | more | _outcome(answer))


def _outcome(answer: BothDirections | Error) -> dict[str, object]:
    if isinstance(answer, InfeasibleError):
        limit_db = answer.max_target_db
        return {
            "status": "infeasible",
            "max_target_db": limit_db,
            "message": str(answer),
        }
    if isinstance(answer, Error):
        return {"status": "failed", "message": str(answer)}
    up, down = answer.uplink, answer.downlink
    status = "met" if all(user.met for user in (*up.users, *down.users)) else "missed"
    if "diverged" in (up.solver_status, down.solver_status):
        status = "diverged"
    # Shared gains may cost a method power, or keep it from sending what it asked for.
    notes = (*getattr(answer, "comparison_notes", ()), *getattr(answer, "gain_notes", ()))
    return {"status": status, "uplink": up, "downlink": down, "notes": notes}


def _common(values: Iterable[object]) -> object:
    first, *others = set(values)
    return "mixed" if others else first
