"""Going on with an unfinished run, as the very experiment that it began as."""

from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import load_bench
from testbed.bench.override import PLACES, first_difference, override
from testbed.bench.schema import Bench
from testbed.control.preparation import GivenChannel, prepare_bench
from testbed.errors import InputError
from testbed.records.channels import read_channel
from testbed.records.run import open_run


def resumed_bench(
    folder: Path, source: str | Path | Bench, channel: GivenChannel | None, settings: dict[str, Any]
) -> Bench:
    """The run's own bench, at the addresses that `source` gives now.

    Settings need not be given again, but those that are have to be the run's.
    """
    run = open_run(folder)
    if run.kind != "run":
        raise InputError(f"{folder} holds a {run.kind}, not a run. Give --out another folder.")
    stored = run.bench
    named = source if isinstance(source, Bench) else load_bench(source, check=False)
    if named.name != stored.name:
        raise InputError(
            f'{folder} is a run of the bench "{stored.name}", not of "{named.name}". Resume it '
            "with its own bench, or start a new run in another folder."
        )
    file = stored.simulation.channel_file
    if channel and not (file and np.array_equal(read_channel(file), channel.uplink)):
        raise InputError(f"{folder} was not run on this channel. Leave --channel out to resume it.")
    asked = prepare_bench(stored, **settings)
    if difference := first_difference(stored, asked):
        key, was, now = difference
        raise InputError(
            f"{folder} was started with {key} = {was}, not {now}. Leave that setting out to "
            "resume it, or start a new run in another folder."
        )
    if stored.radios != "hardware":
        return stored
    return _at_present_addresses(stored, prepare_bench(source, radios="hardware"), folder)


def _at_present_addresses(stored: Bench, present: Bench, folder: Path) -> Bench:
    """The present file's safety limits count too, so a run cannot outlive a change to them."""
    # Without what the command's options may have changed.
    then, today = (override(bench, bits=1, target_db=0) for bench in (stored, present))
    if difference := first_difference(then, today, only=("rf", "cells")):
        key, was, now = difference
        raise InputError(
            f"{folder} was started with {key} = {was}, but the bench now has {now}. "
            "Start a new run in another folder."
        )
    merged = stored.model_dump()
    merged |= {"bus": present.bus, "calibration": present.calibration}
    for cell in merged["cells"]:
        for radio in (cell["station"], *cell["users"]):
            radio |= present.radio(radio["name"]).model_dump(include=set(PLACES))
    return Bench.model_validate(merged)
