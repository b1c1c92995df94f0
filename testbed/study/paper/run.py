"""`testbed paper`: every figure's data, computed on the pool of workers and stored."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from testbed.errors import Error
from testbed.records.files import commit_json, lock_folder, make_folder, new_folder
from testbed.records.sealed import FORMAT
from testbed.records.tables import commit_csv
from testbed.study.paper import figures
from testbed.study.paper.scenario import CONVERGING, QUANTIZER, WAVEFORM_NETWORKS, Scope
from testbed.study.pool import Lost, Progress, on_local_workers, ticker, worker_count

Task = tuple[str, Callable[[], Iterable[object]]]  # a figure's name, and some of its rows


@dataclass(frozen=True, eq=False)
class Paper:
    """The points of each figure's curves, and the rows of the two that draw every user."""

    scope: Scope
    folder: Path
    power: list[figures.PowerPoint]
    duality: list[figures.DualityPoint]
    sinr: list[figures.SinrPoint]
    convergence: list[figures.ConvergencePoint]
    quantizers: list[figures.QuantizerPoint]
    sinr_rows: list[figures.SinrRow]
    quantizer_rows: list[figures.QuantizerRow]

    def as_json(self) -> dict[str, Any]:
        """Return the content of paper.json."""
        head = {"format": FORMAT, "status": "complete", "version": metadata.version("comp-testbed")}
        names = "power", "duality", "sinr", "convergence", "quantizers"
        points = {name: list(map(vars, getattr(self, name))) for name in names}
        return {**head, **asdict(self.scope), "quantizer": QUANTIZER, "figures": points}


def run_paper(scope: Scope, workers: int | None, out: Path | None, say: Progress) -> Paper:
    """Compute every figure's data, and store it as paper.json and CSV files."""
    count, folder = worker_count(workers), new_folder(out, "paper")
    with lock_folder(folder):
        say(f"Computing the figures, into {folder}")
        rows = _compute(_tasks(scope), count, say)
        paper = Paper(
            scope,
            folder,
            list(figures.power_points(rows["power"])),
            list(figures.duality_points(rows["duality"])),
            list(figures.sinr_points(rows["sinr"])),
            list(figures.convergence_points(rows["convergence"])),
            list(figures.quantizer_points(rows["quantizers"])),
            rows["sinr"],
            rows["quantizers"],
        )
        content = paper.as_json()
        for name, points in content["figures"].items():
            commit_csv(make_folder(folder / "figures") / f"{name}.csv", points)
            commit_csv(folder / f"figures/{name}-drops.csv", list(map(vars, rows[name])))
        commit_json(folder / "paper.json", content)
    return paper


def _tasks(scope: Scope) -> list[Task]:
    """Return the tasks with the figures interleaved, so that the pace predicts the time left."""
    drops = range(scope.drops)
    runs = itertools.product(WAVEFORM_NETWORKS, scope.waveform_bits, range(scope.waveform_drops))
    followed = itertools.product(CONVERGING, range(scope.convergence_drops))
    calls: dict[str, list[Callable[[], Iterable[object]]]] = {
        "power": [partial(figures.power_rows, scope, drop) for drop in drops],
        "duality": [partial(figures.duality_rows, scope, drop) for drop in drops],
        "sinr": [partial(figures.sinr_rows, scope, drop) for drop in drops],
        "convergence": [partial(figures.convergence_rows, scope, *each) for each in followed],
        "quantizers": [partial(figures.quantizer_rows, scope, *run) for run in runs],
    }
    placed = [(n / len(own), name, c) for name, own in calls.items() for n, c in enumerate(own)]
    return [(name, call) for _, name, call in sorted(placed, key=lambda entry: entry[0])]


def _compute(tasks: list[Task], workers: int, say: Progress) -> dict[str, list[Any]]:
    answers, rows = {}, defaultdict(list)
    tick = ticker(say, len(tasks), "drops")
    with closing(on_local_workers(_perform, tasks, workers)) as finished:
        for index, answer in finished:
            if isinstance(answer, Lost):
                raise Error(f"a drop of the figure {tasks[index][0]}: {answer.message}")
            answers[index] = answer
            tick()
    for index, (name, _) in enumerate(tasks):
        rows[name].extend(answers[index])
    return rows


def _perform(task: Task) -> list[object]:
    return list(task[1]())
