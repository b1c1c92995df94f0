"""A run's results as CSV and MAT files."""

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from testbed.errors import InputError, StorageError
from testbed.model.results import ImpairmentSplit
from testbed.model.topology import DIRECTIONS
from testbed.records.files import commit_bytes, make_folder
from testbed.records.run import Run
from testbed.records.sealed import FORMAT, Record
from testbed.records.spreadsheet import csv_bytes


def export_run(run: Run, out: Path) -> list[Path]:
    """Writes users.csv, rounds.csv, antennas.csv and run.mat into the folder `out`."""
    if not run.rounds:
        raise InputError(f"{run.folder} has no finished round, so there is nothing to export.")
    # Every row says where it came from, since a sheet soon parts from its folder.
    origin = {
        "power_units": run.header.get("power_units", "nominal"),
        "radios": run.header.get("radios", run.bench.radios),
    }
    tables = {"users": _user_rows(run), "rounds": _round_rows(run), "antennas": _antenna_rows(run)}
    files = {f"{name}.csv": csv_bytes([r | origin for r in rows]) for name, rows in tables.items()}
    files["run.mat"] = _mat(run, origin)
    make_folder(out)
    for name, data in files.items():
        commit_bytes(out / name, data)
    return [out / name for name in files]


def _user_values(user: Record) -> Record:
    low, high = user.get("interval_db") or (None, None)
    return {
        **{key: user.get(key) for key in ("target_db", "predicted_db", "model_db", "measured_db")},
        "interval_low_db": low,
        "interval_high_db": high,
        "correction_db": user.get("correction_db"),
        "power_dbm": user.get("power_dbm"),
        **{
            f"{kind}_share": (user.get("split") or {}).get(kind)
            for kind in ImpairmentSplit.model_fields
        },
        "met": int(bool(user.get("met"))),
    }


def _user_rows(run: Run) -> Iterable[Record]:
    for record in run.rounds:
        for direction in DIRECTIONS:
            for user in record[direction]["users"]:
                yield {
                    "round": record["round"],
                    "direction": direction,
                    "cell": user.get("cell"),
                    "user": user["name"],
                    **_user_values(user),
                    "cause": user.get("cause"),
                }


def _round_rows(run: Run) -> Iterable[Record]:
    for record in run.rounds:
        yield {
            "round": record["round"],
            "time_s": record.get("time_s"),
            "sounded": int(bool(record.get("sounded"))),
            **{f"{way}_total_power_dbm": record[way].get("total_power_dbm") for way in DIRECTIONS},
            "notes": " ".join(record.get("notes") or ()),
        }


def _antenna_rows(run: Run) -> Iterable[Record]:
    for record in run.rounds:
        powers = record["downlink"]["antenna_power_dbm"]
        for station, row in zip(run.bench.stations, powers, strict=True):
            for antenna, power_dbm in enumerate(row, 1):
                yield {
                    "round": record["round"],
                    "station": station.name,
                    "antenna": antenna,
                    "power_dbm": power_dbm,
                }


def _mat(run: Run, origin: Record) -> bytes:
    bench, rounds = run.bench, run.rounds
    content: dict[str, Any] = {
        "format": float(FORMAT),
        "status": run.result["status"],
        "bench": bench.name,
        **origin,
        "bits": np.array([bench.converter(s).bits or np.inf for s in bench.stations], float),
        "users": _cells([user.name for user in bench.users]),
        "stations": _cells([station.name for station in bench.stations]),
        "rounds": np.array([[record["round"]] for record in rounds], float),
        "sounded": np.array([[bool(record.get("sounded"))] for record in rounds]),
    }
    for way in DIRECTIONS:
        values = [[_user_values(user) for user in record[way]["users"]] for record in rounds]
        content[way] = {
            key: np.array([[user[key] for user in users] for users in values], float)
            for key in values[0][0]
        }
        content[way]["met"] = content[way]["met"].astype(bool)
        totals = [[record[way].get("total_power_dbm")] for record in rounds]
        content[way]["total_power_dbm"] = np.array(totals, float)
    antennas = [record["downlink"]["antenna_power_dbm"] for record in rounds]
    content["downlink"]["antenna_power_dbm"] = np.array(antennas, float)
    with suppress(StorageError):  # damaged arrays should not cost the results too
        content = {**run.arrays(), **content}
    buffer = io.BytesIO()
    savemat(buffer, content, do_compression=True)
    return buffer.getvalue()


def _cells(names: Sequence[str]) -> Any:
    """A cell array: a character matrix would pad the names."""
    return np.array(names, object)
