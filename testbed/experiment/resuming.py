"""Going on with an unfinished run, as the very experiment that it began as."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import bench_tables
from testbed.bench.schema import Bench
from testbed.errors import InputError
from testbed.experiment.preparation import GivenChannel, prepare_bench
from testbed.records.channels import read_channel
from testbed.records.run import open_run

# Where things are may change between two sittings. What is measured may not.
_PLACES = ("bus", "calibration", "channel_file", "filter", "uri", "endpoint")


def resumed_bench(
    folder: Path, source: str | Path | Bench, channel: GivenChannel | None, settings: dict[str, Any]
) -> Bench:
    """The run's own bench, at the addresses that `source` gives now.

    Settings need not be given again, but those that are have to be the run's.
    """
    stored = open_run(folder).bench
    file = stored.simulation.channel_file
    if channel and not (file and np.array_equal(read_channel(file), channel.uplink)):
        raise InputError(f"{folder} was not run on this channel. Leave --channel out to resume it.")
    asked = prepare_bench(stored, **settings)
    for key, was, now in _differences(bench_tables(stored), bench_tables(asked), ""):
        raise InputError(
            f"{folder} was started with {key} = {was}, not {now}. Leave that setting out to "
            "resume it, or start a new run in another folder."
        )
    if stored.radios != "hardware":
        return stored
    return _at_present_addresses(stored, prepare_bench(source, radios="hardware"), folder)


def _at_present_addresses(stored: Bench, present: Bench, folder: Path) -> Bench:
    """The present file's safety limits count too, so a run cannot outlive a change to them."""
    was, now = bench_tables(stored), bench_tables(present)
    for tables in (was, now):
        for cell in tables["cells"]:
            for radio in (cell["station"], *cell["users"]):
                radio.pop("bits", None), radio.pop("target_db", None)
    for table in ("rf", "cells"):
        for key, old, new in _differences(was[table], now[table], table):
            raise InputError(
                f"{folder} was started with {key} = {old}, but the bench now has {new}. "
                "Start a new run in another folder."
            )
    merged = stored.model_dump()
    merged |= {"bus": present.bus, "calibration": present.calibration}
    for cell in merged["cells"]:
        for radio in (cell["station"], *cell["users"]):
            radio |= present.radio(radio["name"]).model_dump(include=set(_PLACES))
    return Bench.model_validate(merged)


def _differences(was: Any, now: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(was, dict) and isinstance(now, dict):
        for name in sorted({*was, *now} - set(_PLACES)):
            yield from _differences(was.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(was, list) and isinstance(now, list) and len(was) == len(now):
        for number, pair in enumerate(zip(was, now, strict=True), 1):
            yield from _differences(*pair, f"{key}[{number}]")
    elif was != now:
        yield key, str(was)[:60], str(now)[:60]
