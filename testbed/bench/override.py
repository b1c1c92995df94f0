"""A bench with some keys changed, as the command's options and Python's arguments do."""

from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.schema import Bench
from testbed.errors import InputError
from testbed.radio.boards import GENERIC

_EXPERIMENT_KEYS = (
    "quantizer",
    "method",
    "ignore_quantization",
    "rounds",
    "seed",
    "sounding",
    "downlink",
)
# A built-in bench on someone else's channel has no radios to protect.
_AMPLE_POWER_DBM = 45.0


def override(
    bench: Bench,
    *,
    bits: Any = None,
    target_db: Any = None,
    radios: str | None = None,
    impairments: str | None = None,
    channel_file: Path | None = None,
    label: str | None = None,
    **experiment: Any,
) -> Bench:
    """None leaves a key alone. Bits may be one per station, and targets one per user.

    `label` is what errors call the bench.
    """
    tables = bench_tables(bench)
    for key, value in experiment.items():
        if key not in _EXPERIMENT_KEYS:
            known = ", ".join(("bits", "target_db", "radios", "impairments", *_EXPERIMENT_KEYS))
            raise InputError(f"there is no setting {key!r}. The settings are: {known}.")
        if value is not None:
            tables["experiment"][key] = _plain(value)
    stations = [cell["station"] for cell in tables["cells"]]
    users = [user for cell in tables["cells"] for user in cell["users"]]
    _set_common_or_each(tables, "bits", bits, stations, "stations")
    _set_common_or_each(tables, "target_db", target_db, users, "users")
    if radios is not None:
        tables["radios"] = radios
    if impairments is not None:
        tables["simulation"]["impairments"] = impairments
    if channel_file is not None:
        tables["simulation"] |= {"channel": "file", "channel_file": str(channel_file)}
    return build_bench(tables, label or bench.name)


def reshape(bench: Bench, cells: int, users: int, antennas: int, *, lift_ceiling: bool) -> Bench:
    """The same experiment on generic simulated radios, so many cells × users × antennas."""
    tables = bench_tables(bench)
    names = [chr(ord("a") + i) if cells <= 26 else f"c{i + 1}-" for i in range(cells)]
    tables["cells"] = [
        {
            "name": name,
            "station": {
                "name": name,
                "board": GENERIC,
                "antennas": antennas,
                "shared_antennas": all(s.shared_antennas for s in bench.stations),
            },
            "users": [{"name": f"{name}{n + 1}", "board": GENERIC} for n in range(users)],
        }
        for name in names
    ]
    while tables["experiment"]["pilot_symbols"] < 16 * antennas:
        tables["experiment"]["pilot_symbols"] *= 2
    if lift_ceiling:
        tables["rf"]["max_power_dbm"] = _AMPLE_POWER_DBM
    return build_bench(tables, bench.name, check=False)


def with_shared_antennas(bench: Bench) -> Bench:
    """For built-in benches, which have no file to say so in."""
    tables = bench_tables(bench)
    for cell in tables["cells"]:
        cell["station"]["shared_antennas"] = True
    return build_bench(tables, bench.name, check=False)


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
