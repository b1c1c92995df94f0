"""Channels in text tables: a matrix, or one row for each cell, antenna and user."""

import math
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.records.foreign.stored import Stored, in_memory
from testbed.records.foreign.table import Table, read_table

_KEYS = ("cells", "antennas", "users")


def read_channel_table(path: Path, names: list[str] | None) -> tuple[Stored, list[str] | None]:
    """The array, and its axes: `names`, unless the table itself names them."""
    table = read_table(path)
    data = [at for at, role in enumerate(table.roles) if role not in (*_KEYS, "count")]
    values = table.paired() or table.take(data)
    if table.columns("antennas") and table.columns("users"):
        return _from_rows(path, table, values)
    if values.is_complex or (names and "iq" not in names):
        return values, names
    if names and names[-1] == "iq" and len(data) % 2 == 0:
        return table.take(data[::2], data[1::2]), names[:-1]
    raise InputError(
        f"{path} holds {len(data)} columns of real numbers. If they are real and imaginary parts "
        "in turn, give --axes antennas,users,iq; if the channel is real, --axes antennas,users."
    )


def _from_rows(path: Path, table: Table, values: Stored) -> tuple[Stored, list[str]]:
    names = [key for key in _KEYS if table.columns(key)]
    if values.shape[1] != 1 or any(len(table.columns(key)) > 1 for key in names):
        raise InputError(
            f"{path}: the header is not understood. Use the columns cell, antenna, user, real and "
            "imag, with users numbered across all cells."
        )
    everything = (slice(None), slice(None))
    keys = table.take([table.columns(key)[0] for key in names]).read(everything).real
    labels, places = zip(*(np.unique(key, return_inverse=True) for key in keys.T), strict=True)
    shape = tuple(map(len, labels))
    if len(keys) != math.prod(shape) or len(np.unique(keys, axis=0)) != len(keys):
        counts = " × ".join(f"{size} {name}" for size, name in zip(shape, names, strict=True))
        raise InputError(
            f"{path} has {len(keys)} rows, {len(np.unique(keys, axis=0))} of them distinct, for "
            f"{counts}. Give exactly one row for each combination."
        )
    H = np.zeros(shape, complex)
    H[places] = values.read(everything)[:, 0]
    return in_memory(H), names
