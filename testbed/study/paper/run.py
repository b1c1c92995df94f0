"""Computes every figure's data on the pool of workers, and stores it."""

import itertools
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from importlib import metadata
from pathlib import Path

from testbed.errors import Error
from testbed.records.files import commit_json, make_folder
from testbed.records.sealed import FORMAT, Record
from testbed.study.paper.curves import Rows, curves_of
from testbed.study.paper.drops import duality_rows, power_rows, sinr_rows
from testbed.study.paper.scenario import QUANTIZER, WAVEFORM_NETWORKS, Scope
from testbed.study.paper.waveforms import waveform_rows
from testbed.study.sweep.pool import Lost, on_local_workers
from testbed.study.sweep.run import Progress, ticker
from testbed.study.sweep.table import write_csv

Task = tuple[str, Callable[[], Rows]]  # a figure's name, and some of its rows


@dataclass(frozen=True, eq=False)
class Paper:
    """Both tables are by the figure's name."""

    scope: Scope
    drops: dict[str, Rows]
    curves: dict[str, Rows]

    @property
    def result(self) -> Record:
        head = {"format": FORMAT, "status": "complete", "version": metadata.version("comp-testbed")}
        return {**head, **asdict(self.scope), "quantizer": QUANTIZER, "figures": self.curves}


def compute_paper(scope: Scope, workers: int, say: Progress) -> Paper:
    tasks = _tasks(scope)
    answers: dict[int, Rows] = {}
    tick = ticker(say, len(tasks), "drops")
    with closing(on_local_workers(_perform, tasks, workers)) as finished:
        for index, answer in finished:
            if isinstance(answer, Lost):
                raise Error(f"a drop of the figure {tasks[index][0]}: {answer.message}")
            answers[index] = answer
            tick()
    drops: dict[str, Rows] = {}
    for index, (name, _) in enumerate(tasks):
        drops.setdefault(name, []).extend(answers[index])
    return Paper(scope, drops, curves_of(drops))


def _tasks(scope: Scope) -> list[Task]:
    """The figures advance side by side, so that the pace so far tells the time that is left."""
    figures = {
        name: [partial(rows, scope, drop) for drop in range(scope.drops)]
        for name, rows in (("power", power_rows), ("duality", duality_rows), ("sinr", sinr_rows))
    }
    runs = itertools.product(WAVEFORM_NETWORKS, scope.waveform_bits, range(scope.waveform_drops))
    figures["quantizers"] = [partial(waveform_rows, scope, *run) for run in runs]
    placed = [
        (index / len(calls), name, call)
        for name, calls in figures.items()
        for index, call in enumerate(calls)
    ]
    return [(name, call) for _, name, call in sorted(placed, key=lambda entry: entry[0])]


def _perform(task: Task) -> Rows:
    return task[1]()


def store_paper(paper: Paper, folder: Path) -> None:
    figures = make_folder(folder / "figures")
    for name, rows in paper.curves.items():
        write_csv(figures / f"{name}.csv", rows)
        write_csv(figures / f"{name}-drops.csv", paper.drops[name])
    commit_json(folder / "paper.json", paper.result)
