"""Changing a bench's keys, as options and arguments do, and finding which have changed."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.schema import Bench, Experiment
from testbed.errors import InputError
from testbed.model.network import Topology
from testbed.radio.boards import GENERIC

# Where things are may change between two sessions. What is measured may not.
PLACES = ("bus", "calibration", "channel_file", "filter", "uri", "endpoint", "payload")
_EXPERIMENT_KEYS = [
    key for key in Experiment.model_fields if key not in ("symbols", "pilot_symbols")
]
# A built-in bench on someone else's channel has no radios to protect.
_AMPLE_POWER_DBM = 45.0


def override(
    bench: Bench,
    *,
    bits: Any = None,
    target_db: Any = None,
    bandwidth_hz: float | None = None,
    radios: str | None = None,
    impairments: str | None = None,
    channel_file: Path | None = None,
    label: str | None = None,
    **experiment: Any,
) -> Bench:
    """Return the bench with these keys changed. None leaves a key alone.

    Bits may be one per station, and targets one per user, flat or padded to (cells, users).
    `label` is what errors call the bench.
    """
    tables = bench_tables(bench)
    for key, value in experiment.items():
        if key not in _EXPERIMENT_KEYS:
            known = ", ".join((*_EXPERIMENT_KEYS, "bandwidth_hz", "radios", "impairments"))
            raise InputError(f"there is no setting {key!r}. The settings are: {known}.")
        if value is not None:
            tables["experiment"][key] = _plain(value)
    stations = [cell["station"] for cell in tables["cells"]]
    users = [user for cell in tables["cells"] for user in cell["users"]]
    if (targets := np.array(target_db, object)).shape == bench.topology.user_mask.shape:
        target_db = targets[bench.topology.user_mask]
    elif targets.squeeze().ndim > 1 and not bench.topology.user_mask.all():
        raise InputError(
            f"target_db is shaped {targets.shape}, but the cells have "
            f"{bench.topology.users_per_cell} users. Give one flat list, or pad the rows."
        )
    _set_common_or_each(tables, "bits", bits, stations, "stations")
    _set_common_or_each(tables, "target_db", target_db, users, "users")
    if bandwidth_hz is not None:
        tables["rf"]["symbol_rate_hz"] = _plain(bandwidth_hz)
    if isinstance(payload := experiment.get("payload"), str | Path):
        tables["experiment"]["payload"] = str(Path(payload).absolute())
    if radios is not None:
        tables["radios"] = radios
    if impairments is not None:
        tables["simulation"]["impairments"] = impairments
    if channel_file is not None:
        tables["simulation"] |= {"channel": "file", "channel_file": str(channel_file)}
    return build_bench(tables, label or bench.name)


def with_converters(bench: Bench, bits: Any, quantizer: str | None) -> Bench:
    """Return a recorded bench with other converters. It will not transmit, so is not checked."""
    tables = bench_tables(bench)
    if quantizer is not None:
        tables["experiment"]["quantizer"] = quantizer
    stations = [cell["station"] for cell in tables["cells"]]
    _set_common_or_each(tables, "bits", bits, stations, "stations")
    return build_bench(tables, bench.name, check=False)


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
    """Return the bench with `shared_antennas` on every station, as a built-in one cannot say."""
    tables = bench_tables(bench)
    for cell in tables["cells"]:
        cell["station"]["shared_antennas"] = True
    return build_bench(tables, bench.name, check=False)


def differences(benches: Sequence[Bench], only: Sequence[str] = ()) -> dict[str, tuple[Any, ...]]:
    """Return each key that differs, with its value in each bench; `only` names some tables."""
    leaves = [
        dict(_leaves({name: tables[name] for name in only or tables}))
        for tables in map(bench_tables, benches)
    ]
    values = {key: tuple(each.get(key) for each in leaves) for own in leaves for key in own}
    return {key: found for key, found in values.items() if found.count(found[0]) < len(found)}


def first_difference(
    was: Bench, now: Bench, only: Sequence[str] = ()
) -> tuple[str, Any, Any] | None:
    """Return the first of the `differences`, and both its values."""
    found = differences((was, now), only).items()
    return next(((key, old, new) for key, (old, new) in found), None)


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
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


def _set_common_or_each(
    tables: dict[str, Any], key: str, value: Any, radios: list[dict[str, Any]], kind: str
) -> None:
    if value is None:
        return
    value = _plain(value)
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
