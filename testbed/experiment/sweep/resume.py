"""Going on with a sweep, as the very sweep that it began as."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import bench_tables, build_bench
from testbed.errors import InputError
from testbed.experiment.preparation import GivenChannel
from testbed.experiment.sweep.plan import Plan, Request, plan_sweep
from testbed.experiment.sweep.store import Sweep
from testbed.records.files import SIMULATED_CHANNEL

# Where things are may change between two sittings.
_PLACES = ("bus", "calibration", "channel_file", "filter", "uri", "endpoint")


def resumed_plan(
    sweep: Sweep, source: str | Path, asked: Request, channel: GivenChannel | None
) -> Plan:
    """Options need not be given again, but those that are have to be the sweep's."""
    stored = sweep.request
    began = {**stored.grid, **stored.settings, "solver_only": stored.solver_only or None}
    given = {**asked.grid, **asked.settings, **({"solver_only": True} if asked.solver_only else {})}
    for name, value in given.items():
        if value != began.get(name):
            raise InputError(
                f"{sweep.folder} was not started with this --{name.replace('_', '-')}. "
                "Leave the option out to resume it, or start a new sweep in another folder."
            )
    kept = None
    if origin := sweep.manifest["channel_source"]:
        kept = replace(GivenChannel.of(sweep.folder / SIMULATED_CHANNEL), source=origin)
    if channel and not (kept and np.array_equal(kept.uplink, channel.uplink)):
        raise InputError(f"{sweep.folder} was not started on this channel. Leave --channel out.")
    plan = plan_sweep(source, stored, kept)
    now = dict(_keys(bench_tables(plan.bench)))
    # Through the schema, so that a key which only a later version knows takes its default.
    was = dict(_keys(bench_tables(build_bench(sweep.manifest["bench"], "sweep", check=False))))
    for key in (key for key in was | now if was.get(key) != now.get(key)):
        raise InputError(
            f"{sweep.folder} was started with {key} = {was.get(key)}, but {source} has "
            f"{now.get(key)}. Resume it with its own bench, or start a new sweep."
        )
    return plan


def _keys(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name in (name for name in value if name not in _PLACES):
            yield from _keys(value[name], f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _keys(item, f"{key}[{number}]")
    else:
        yield key, value
