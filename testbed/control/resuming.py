"""Resuming a run: making sure that it goes on as the same experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import load_bench
from testbed.bench.override import PLACES, RF_SETTINGS, first_difference, override
from testbed.bench.schema import Bench
from testbed.bench.settings import PathLike
from testbed.compat.files import bytes_sent, with_unnamed_partials
from testbed.control.frames import read_payload
from testbed.control.preparation import GivenChannel, prepare_bench
from testbed.errors import InputError
from testbed.records.channels import read_channel_file
from testbed.records.run import Run, open_run, result_of
from testbed.records.sealed import checksum


def resumed_bench(
    folder: Path,
    source: PathLike | Bench,
    channel: GivenChannel | None,
    settings: Mapping[str, Any],
) -> Bench:
    """Return an unfinished run's own bench, at the addresses that `source` gives now.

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
    recorded = read_channel_file(file).uplink if channel and file else None
    if channel and (recorded is None or not np.array_equal(recorded, channel.on(stored).uplink)):
        raise InputError(f"{folder} was not run on this channel. Leave --channel out to resume it.")
    asked = prepare_bench(stored, **settings)
    if payload := asked.experiment.payload:
        _check_payload(run, payload)
        stored = override(stored, payload=payload)  # the same file may have moved
    if difference := first_difference(stored, with_unnamed_partials(asked, stored)):
        key, was, now = difference
        raise InputError(
            f"{folder} was started with {key} = {was}, not {now}. Leave that setting out to "
            "resume it, or start a new run in another folder."
        )
    return _at_present_addresses(run, stored, source) if stored.radios == "hardware" else stored


def _check_payload(run: Run, path: Path) -> None:
    """Refuse a payload that is not, byte for byte, the one that the run has been sending."""
    if run.bench.experiment.payload is None:
        raise InputError(f"{run.folder} was started without a payload. Leave --payload out.")
    payload, rounds = read_payload(path), result_of(run).rounds
    if run.header.payload_sha512:
        same = checksum(payload) == run.header.payload_sha512
    elif rounds:
        steps = rounds[-1].steps["uplink"]
        numbers = (number for number in (steps.measurement, *steps.payload) if number)
        sizes = {received.stat().st_size for received in run.folder.glob("payload/*")}
        sent = bytes_sent(run.bench, map(run.weights, numbers))
        same = sent.startswith(payload) and sizes <= {len(payload)}
    else:
        same = True  # nothing of it has been recorded yet
    if not same:
        raise InputError(
            f"{path} is not the payload that {run.folder} was started with: its content differs. "
            "Give --payload the original file, or start a new run in another folder."
        )


def _at_present_addresses(run: Run, stored: Bench, source: PathLike | Bench) -> Bench:
    """Return the stored bench with the present file's addresses.

    The file's `[rf]` and radios have to be the run's, so that no run outlives a change to its
    safety limits. Keys that the run's own settings replaced are taken from the run.
    """
    replaced = {"bandwidth_hz", *run.header.rf_settings}
    settings = {setting: getattr(stored.rf, RF_SETTINGS[setting]) for setting in replaced}
    # The band's plan follows from the subcarriers too, and the file is checked against it.
    settings |= {"subcarriers": stored.experiment.subcarriers, "method": "optimal"}
    present = prepare_bench(source, radios="hardware", compare=(), **settings)
    # Bits and targets may have been set for each radio, so they are made alike here.
    then, today = (override(bench, bits=1, target_db=0) for bench in (stored, present))
    if difference := first_difference(then, today, only=("rf", "cells")):
        key, was, now = difference
        raise InputError(
            f"{run.folder} was started with {key} = {was}, but the bench now has {now}. "
            "Start a new run in another folder."
        )
    merged = stored.model_dump()
    merged |= {"bus": present.bus, "calibration": present.calibration}
    for cell in merged["cells"]:
        for radio in (cell["station"], *cell["users"]):
            radio |= present.radio(radio["name"]).model_dump(include=set(PLACES))
    return Bench.model_validate(merged)
