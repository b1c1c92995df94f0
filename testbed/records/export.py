"""A run's results as CSV and MAT files."""

import io
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import savemat

from testbed.bench.schema import Bench
from testbed.compat.files import uncounted_filter_notes
from testbed.errors import InputError, StorageError
from testbed.model.network import DIRECTIONS
from testbed.model.results import (
    BothDirections,
    Fault,
    ImpairmentSplit,
    RoundResult,
    RunResult,
    UserResult,
)
from testbed.records.files import commit_bytes, make_folder
from testbed.records.result import antenna_power_dbm, describe_retakes
from testbed.records.run import Run, result_of
from testbed.records.sealed import FORMAT, DamageError, Record
from testbed.records.tables import commit_csv


def export_run(run: Run, out: Path) -> list[Path]:
    """Write the CSV files and run.mat into `out`, and return their paths."""
    result = result_of(run)
    if not isinstance(result, RunResult) or not result.rounds:
        raise InputError(f"{run.folder} has no finished round, so there is nothing to export.")
    # Every row states its origin, since a spreadsheet is soon separated from its folder.
    origin: Record = {"power_units": result.power_units, "radios": result.radio_kind}
    extras, trial_of = _extra_columns(result), _trial_columns(result)

    def rows_of(record: RoundResult, method: BothDirections) -> list[Record]:
        return [
            {"round": record.round, "direction": way, "cell": user.cell, "user": user.name}
            | {**_user_values(user), "cause": user.cause, **origin, **extras(user)}
            | trial_of[record.round]
            for way in DIRECTIONS
            for user in method.of(way).users
        ]

    users = [row for record in result.rounds for row in rows_of(record, record)]
    compared = [
        {"method": other.method, **row}
        for record in result.rounds
        for other in record.compared
        for row in rows_of(record, other)
    ]
    stations = run.bench.stations
    antennas: list[Record] = [
        {"round": record.round, "station": station.name, "antenna": n, "power_dbm": dbm, **origin}
        for record in result.rounds
        for station, own in zip(stations, record.downlink.antenna_power_dbm or (), strict=False)
        for n, dbm in enumerate(own, 1)
    ]
    rounds = _round_rows(result, run.bench, origin)
    tables = {"users": users, "rounds": rounds, "antennas": antennas}
    if compared:
        tables["compared"] = compared
    paths = [make_folder(out) / f"{name}.csv" for name in tables]
    for path, rows in zip(paths, tables.values(), strict=True):
        commit_csv(path, rows)
    commit_bytes(out / "run.mat", _mat(run, result, origin))
    return [*paths, out / "run.mat"]


def left_out(run: Run) -> list[Path]:
    """Return the damaged files whose content an export lacks."""
    damaged = [run.folder / name for name in result_of(run).damaged]
    try:
        run.arrays()
    except DamageError as error:
        damaged.append(error.path)
    return damaged


def _user_values(user: UserResult) -> Record:
    low, high = user.interval_db or (None, None)
    shares = {kind: getattr(user.split, kind, None) for kind in ImpairmentSplit.model_fields}
    return {
        **user.model_dump(include={"target_db", "predicted_db", "model_db", "measured_db"}),
        "interval_low_db": low,
        "interval_high_db": high,
        "correction_db": user.correction_db,
        "power_dbm": user.power_dbm,
        **{f"{kind}_share": share for kind, share in shares.items()},
        "met": int(bool(user.met)),
    }


def _extra_columns(result: RunResult) -> Callable[[UserResult], Record]:
    """Return a function that gives a user's columns on bursts and on data, if the run has any."""
    parts = [record.of(way) for record in result.rounds for way in DIRECTIONS]
    with_bursts = any(part.excluded_share for part in parts)
    with_data = any(user.bits_sent is not None for part in parts for user in part.users)
    with_file = any(user.payload_bytes for part in parts for user in part.users)

    def columns(user: UserResult) -> Record:
        found: Record = {}
        if with_bursts:
            found |= {"excluded_share": user.excluded_share, "ungated_db": user.ungated_db}
        if with_data:
            low, high = user.ber_interval or (None, None)
            found |= {"evm_percent": user.evm_percent, "ber": user.ber}
            found |= {"ber_low": low, "ber_high": high, "ber_predicted": user.ber_predicted}
            found |= {"bits_sent": user.bits_sent, "bits_excluded": user.bits_excluded}
        if with_file:
            found["payload_bytes"] = user.payload_bytes
            found["payload_bytes_wrong"] = user.payload_bytes_wrong
        return found

    return columns


def _trial_columns(result: RunResult) -> dict[int, Record]:
    """Return, by round, the columns that say which trial it was. A plain run has none."""
    trials = {record.round: record.trial for record in result.rounds}
    keys = ("name", "bits", "method", "sounded_in_round") if any(trials.values()) else ()
    return {
        number: {f"trial_{key}": getattr(trial, key, None) for key in keys}
        for number, trial in trials.items()
    }


def _round_rows(result: RunResult, bench: Bench, origin: Record) -> list[Record]:
    faults = list(Fault) if describe_retakes(result) else []
    filter_notes, trial_of = uncounted_filter_notes(result, bench), _trial_columns(result)
    return [
        {
            "round": record.round,
            "time_s": record.time_s,
            "sounded": int(record.sounded),
            **{f"{way}_total_power_dbm": record.of(way).total_power_dbm for way in DIRECTIONS},
            "notes": " ".join([*record.notes, *filter_notes]),
            **origin,
            **{
                f"{way}_retakes_{fault}": record.of(way).retakes.get(fault, 0)
                for way in DIRECTIONS
                for fault in faults
            },
            **trial_of[record.round],
        }
        for record in result.rounds
    ]


def _mat(run: Run, result: RunResult, origin: Record) -> bytes:
    """Return run.mat. Each direction is a struct of arrays shaped (rounds, users)."""
    bench, rounds, extras = run.bench, result.rounds, _extra_columns(result)
    depths = result.bits if isinstance(result.bits, list) else [result.bits] * len(bench.cells)
    content: Record = {
        "format": float(FORMAT),
        "status": result.status,
        "bench": bench.name,
        **origin,
        "bits": np.array([float(depth) for depth in depths]),
        # Names go into MATLAB cell arrays, since a character matrix would pad them.
        "users": np.array([user.name for user in bench.users], object),
        "stations": np.array([station.name for station in bench.stations], object),
        "rounds": np.array([[record.round] for record in rounds], float),
        "sounded": np.array([[record.sounded] for record in rounds]),
    }
    if any(record.trial for record in rounds):
        content["trials"] = np.array([r.trial.name if r.trial else "" for r in rounds], object)
    for way in DIRECTIONS:
        values = [
            [_user_values(user) | extras(user) for user in record.of(way).users]
            for record in rounds
        ]
        content[way] = {}
        for key in values[0][0]:
            table = [[user[key] for user in users] for users in values]
            content[way][key] = np.array(table, bool if key == "met" else float)
        if count := bench.plan.band.axis_length:
            each_db = [
                [u.subcarrier_db or [np.nan] * count for u in r.of(way).users] for r in rounds
            ]
            content[way]["subcarrier_db"] = np.array(each_db, float)
        content[way]["total_power_dbm"] = np.array([[r.of(way).total_power_dbm] for r in rounds])
    antennas = [antenna_power_dbm(record, bench.topology) for record in rounds]
    content["downlink"]["antenna_power_dbm"] = np.array(antennas)
    with suppress(StorageError):  # damaged arrays should not cost the results too
        content = {**run.arrays(), **content}
    buffer = io.BytesIO()
    savemat(buffer, content, do_compression=True)
    return buffer.getvalue()
