"""Changing a bench's keys, as options and arguments do, and finding which have changed."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.schema import Bench
from testbed.bench.settings import RunSettings
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.radio.boards import GENERIC

# These keys say where things are, which may change before a run is resumed.
PLACES = ("bus", "calibration", "channel_file", "filter", "uri", "endpoint", "payload")
# The table and key that a setting stands for, unless it is a key of `[experiment]`.
_KEYS = {
    "bandwidth_hz": ("rf", "symbol_rate_hz"),
    "carrier_hz": ("rf", "carrier_hz"),
    "oversampling": ("rf", "oversampling"),
    "max_power_dbm": ("rf", "max_power_dbm"),
    "radios": ("", "radios"),
    "calibration": ("", "calibration"),
    "impairments": ("simulation", "impairments"),
    "faults": ("simulation", "faults"),
    "channel_file": ("simulation", "channel_file"),
    "captures": ("recording", "captures"),
    "record_every": ("recording", "every"),
    "pilots": ("distributed", "pilots"),
    "steps": ("distributed", "steps"),
    "downlink_steps": ("distributed", "downlink_steps"),
}
RF_SETTINGS = {setting: key for setting, (table, key) in _KEYS.items() if table == "rf"}
_PATHS = ("payload", "calibration", "channel_file")
# A built-in bench on someone else's channel has no radios to protect, so it gets this ceiling.
_AMPLE_POWER_DBM = 45.0


def override(
    bench: Bench, *, label: str | None = None, check: bool = True, **settings: Any
) -> Bench:
    """Return the bench with some of the `RunSettings` changed. None leaves a key alone.

    `label` is what errors call the bench. `check=False` skips the checks across keys.
    """
    check_setting_names(settings)
    tables = bench_tables(bench)
    for setting, given in settings.items():
        if (value := _plain(given)) is None:
            continue
        if setting in _PATHS and isinstance(value, str | os.PathLike):
            value = str(Path(value).absolute())
        table_name, key = _KEYS.get(setting, ("experiment", setting))
        table = tables[table_name] if table_name else tables
        if setting == "bits":
            _set_common_or_each(tables, key, value, "stations")
        elif setting == "target_db":
            _set_common_or_each(tables, key, _without_padding(value, bench.topology), "users")
        elif setting == "faults" and isinstance(value, Mapping):
            table[key] |= {name: _plain(each) for name, each in value.items()}
        else:
            table[key] = value
    if settings.get("channel_file") is not None:
        tables["simulation"]["channel"] = "file"
    return build_bench(tables, label or bench.name, check=check)


def check_setting_names(settings: Iterable[str]) -> None:
    """Refuse any name that is not one of the `RunSettings`."""
    for setting in settings:
        if setting not in RunSettings.__annotations__:
            known = ", ".join(sorted(RunSettings.__annotations__))
            raise InputError(f"there is no setting {setting!r}. The settings are: {known}.")


def _without_padding(target_db: Any, topology: Topology) -> Any:
    """Return targets that are given as (cells, users) as a flat list, and others as they are."""
    targets = np.array(target_db, object)
    if targets.shape == topology.user_mask.shape:
        return targets[topology.user_mask].tolist()
    if targets.squeeze().ndim > 1 and not topology.user_mask.all():
        raise InputError(
            f"target_db is shaped {targets.shape}, but the cells have "
            f"{topology.users_per_cell} users. Give one flat list, or pad the rows."
        )
    return target_db


def reshape(bench: Bench, topology: Topology, *, lift_ceiling: bool) -> Bench:
    """Return the same experiment on generic simulated radios, in cells of these sizes."""
    tables, cells = bench_tables(bench), topology.cells
    names = [chr(ord("a") + i) if cells <= 26 else f"c{i + 1}-" for i in range(cells)]
    station = {"board": GENERIC, "shared_antennas": all(s.shared_antennas for s in bench.stations)}
    sizes = zip(names, topology.antennas_per_cell, topology.users_per_cell, strict=True)
    tables["cells"] = [
        {
            "name": name,
            "station": {"name": name, "antennas": antennas, **station},
            "users": [{"name": f"{name}{n + 1}", "board": GENERIC} for n in range(users)],
        }
        for name, antennas, users in sizes
    ]
    _lengthen_pilots(tables, max(topology.antennas_per_cell))
    if lift_ceiling:
        tables["rf"]["max_power_dbm"] = _AMPLE_POWER_DBM
    return build_bench(tables, bench.name, check=False)


def with_antennas(bench: Bench, antennas: int, label: str) -> Bench:
    """Resize every station. A simulated one that outgrows its board becomes a generic array."""
    tables = bench_tables(bench)
    for cell, station in zip(tables["cells"], bench.stations, strict=True):
        cell["station"]["antennas"] = antennas
        if antennas > station.profile.channels and bench.radios == "simulated":
            cell["station"]["board"] = GENERIC
    _lengthen_pilots(tables, antennas)
    return build_bench(tables, label)


def _lengthen_pilots(tables: dict[str, Any], antennas: int) -> None:
    while tables["experiment"]["pilot_symbols"] < 16 * antennas:
        tables["experiment"]["pilot_symbols"] *= 2


def with_shared_antennas(bench: Bench) -> Bench:
    """Return the bench with `shared_antennas` on every station, which built-in ones lack."""
    tables = bench_tables(bench)
    for cell in tables["cells"]:
        cell["station"]["shared_antennas"] = True
    return build_bench(tables, bench.name, check=False)


def differences(benches: Sequence[Bench], only: Sequence[str] = ()) -> dict[str, tuple[Any, ...]]:
    """Return each key that differs, with its value in each bench; `only` names some tables."""
    leaves = []
    for bench in benches:
        tables = bench_tables(bench)
        tables["experiment"]["trim"] = bench.experiment.trim  # its default is not written out
        leaves.append(dict(_leaves({name: tables[name] for name in only or tables})))
    values = {key: tuple(each.get(key) for each in leaves) for own in leaves for key in own}
    return {key: found for key, found in values.items() if found.count(found[0]) < len(found)}


def first_difference(
    was: Bench, now: Bench, only: Sequence[str] = ()
) -> tuple[str, Any, Any] | None:
    """Return the first of the `differences`, and both its values."""
    found = differences((was, now), only).items()
    return next(((key, old, new) for key, (old, new) in found), None)


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key and its value, except the keys in `PLACES`."""
    if isinstance(value, dict):
        for name in (name for name in value if name not in PLACES):
            yield from _leaves(value[name], f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, item in enumerate(value, 1):
            yield from _leaves(item, f"{key}[{number}]")
    else:
        yield key, value


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _set_common_or_each(tables: dict[str, Any], key: str, value: Any, kind: str) -> None:
    """Set a key for the whole experiment, or from a list for each of the "stations" or "users"."""
    if kind == "stations":
        radios = [cell["station"] for cell in tables["cells"]]
    else:
        radios = [user for cell in tables["cells"] for user in cell["users"]]
    if not isinstance(value, list | tuple):
        tables["experiment"][key] = value
        for radio in radios:
            radio.pop(key, None)
        return
    values = np.array(value, object).ravel().tolist()
    if len(values) != len(radios):
        raise InputError(
            f"{key} has {len(values)} values for {len(radios)} {kind}. Give one, or one each."
        )
    if tables["experiment"][key] == "max":
        del tables["experiment"][key]
    for radio, own in zip(radios, values, strict=True):
        radio[key] = "inf" if own is None else _plain(own)
