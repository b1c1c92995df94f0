"""A run's results as CSV and MAT files."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import savemat

from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.model.network import DIRECTIONS
from testbed.model.results import (
    Compared,
    Fault,
    ImpairmentSplit,
    RoundResult,
    RunResult,
    UserResult,
)
from testbed.records.files import commit_bytes, make_folder
from testbed.records.result import antenna_power_dbm, describe_retakes, uncounted_filter_notes
from testbed.records.run import Run, result_of
from testbed.records.sealed import FORMAT, DamageError, Record
from testbed.records.tables import commit_csv


def export_run(run: Run, out: Path) -> list[Path]:
    """Write the CSV files and run.mat into `out`, and return their paths."""
    result = result_of(run)
    if not isinstance(result, RunResult) or not result.rounds:
        raise InputError(f"{run.folder} has no finished round, so there is nothing to export.")
    # Every row says where it came from, since a sheet soon parts from its folder.
    origin: Record = {"power_units": result.power_units, "radios": result.radio_kind}
    gated = _is_gated(result)

    def rows_of(number: int, method: RoundResult | Compared) -> list[Record]:
        return [
            {"round": number, "direction": way, "cell": user.cell, "user": user.name}
            | {**_user_values(user), "cause": user.cause, **origin, **_extras(result, user, gated)}
            for way in DIRECTIONS
            for user in method.of(way).users
        ]

    users = [row for record in result.rounds for row in rows_of(record.round, record)]
    compared = [
        {"method": other.method, **row}
        for record in result.rounds
        for other in record.compared
        for row in rows_of(record.round, other)
    ]
    stations = run.bench.stations
    antennas: list[Record] = [
        {"round": record.round, "station": station.name, "antenna": n, "power_dbm": dbm, **origin}
        for record in result.rounds
        for station, own in zip(stations, record.downlink.antenna_power_dbm or (), strict=False)
        for n, dbm in enumerate(own, 1)
    ]
    tables = {
        "users": users,
        "rounds": _round_rows(result, run.bench, origin),
        "antennas": antennas,
    }
    tables |= {"compared": compared} if compared else {}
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


def _is_gated(result: RunResult) -> bool:
    return any(record.of(way).excluded_share for record in result.rounds for way in DIRECTIONS)


def _extras(result: RunResult, user: UserResult, gated: bool) -> Record:
    """The columns that only a run with bursts, or one with data, has."""
    columns: Record = {}
    if gated:
        columns |= {"excluded_share": user.excluded_share, "ungated_db": user.ungated_db}
    if result.modulation:
        low, high = user.ber_interval or (None, None)
        columns |= {"evm_percent": user.evm_percent, "ber": user.ber}
        columns |= {"ber_low": low, "ber_high": high, "ber_predicted": user.ber_predicted}
        columns |= {"bits_sent": user.bits_sent, "bits_excluded": user.bits_excluded}
    return columns


def _round_rows(result: RunResult, bench: Bench, origin: Record) -> list[Record]:
    faults = list(Fault) if describe_retakes(result) else []
    uncounted = uncounted_filter_notes(result, bench)
    return [
        {
            "round": record.round,
            "time_s": record.time_s,
            "sounded": int(record.sounded),
            **{f"{way}_total_power_dbm": record.of(way).total_power_dbm for way in DIRECTIONS},
            "notes": " ".join([*record.notes, *uncounted]),
            **origin,
            **{
                f"{way}_retakes_{fault}": record.of(way).retakes.get(fault, 0)
                for way in DIRECTIONS
                for fault in faults
            },
        }
        for record in result.rounds
    ]


def _mat(run: Run, result: RunResult, origin: Record) -> bytes:
    bench, rounds, gated = run.bench, result.rounds, _is_gated(result)
    content: Record = {
        "format": float(FORMAT),
        "status": result.status,
        "bench": bench.name,
        **origin,
        "bits": np.array([bench.converter(s).bits or np.inf for s in bench.stations], float),
        # As cell arrays, since a character matrix would pad the names.
        "users": np.array([user.name for user in bench.users], object),
        "stations": np.array([station.name for station in bench.stations], object),
        "rounds": np.array([[record.round] for record in rounds], float),
        "sounded": np.array([[record.sounded] for record in rounds]),
    }
    for way in DIRECTIONS:
        values = [
            [_user_values(user) | _extras(result, user, gated) for user in record.of(way).users]
            for record in rounds
        ]
        content[way] = {
            key: np.array([[u[key] for u in us] for us in values], bool if key == "met" else float)
            for key in values[0][0]
        }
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
