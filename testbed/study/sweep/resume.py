"""Going on with a sweep, as the very sweep that it began as."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.bench.load import build_bench
from testbed.bench.override import first_difference
from testbed.control.preparation import GivenChannel
from testbed.errors import InputError
from testbed.records.files import SIMULATED_CHANNEL
from testbed.study.sweep.plan import Plan, Request, plan_sweep
from testbed.study.sweep.store import Sweep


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
    # Through the schema, so that a key which only a later version knows takes its default.
    started = build_bench(sweep.manifest["bench"], "sweep", check=False)
    if difference := first_difference(started, plan.bench):
        key, was, now = difference
        raise InputError(
            f"{sweep.folder} was started with {key} = {was}, but {source} has "
            f"{now}. Resume it with its own bench, or start a new sweep."
        )
    return plan
