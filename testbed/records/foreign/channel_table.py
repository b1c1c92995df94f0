"""Channels in text tables: a matrix, a list of links, or a network analyser's sweep."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed._text import listed_words
from testbed.errors import InputError
from testbed.model.arrays import Real
from testbed.records.foreign.stored import Stored, in_memory
from testbed.records.foreign.table import Table, read_table, unit_hz
from testbed.records.foreign.touchstone import between_ports

_INDEX_ROLES = ("cells", "antennas", "users", "subcarriers")
_S_PARAMETER = re.compile(r"(?<![a-z])s([1-9])([1-9])(?!\d)", re.IGNORECASE)
_SWEEP_AXES = ["antennas", "users", "subcarriers"]


class TableChannel(NamedTuple):
    """A table's channel, with its axes' names and its subcarriers' frequencies if known."""

    stored: Stored
    names: list[str] | None
    hz: Real | None = None


def read_channel_table(
    path: Path, names: list[str] | None, ports: str | None, notes: list[str]
) -> TableChannel:
    """Return a table's channel. Its axes are `names`, unless the header gives them."""
    table = read_table(path, notes, is_channel=True, has_tones="subcarriers" in (names or ()))
    hz = _frequencies_hz(path, table, notes)
    indexed = [role for role in _INDEX_ROLES if table.columns(role)]
    is_sweep = hz is not None or "subcarriers" in indexed
    links = _port_pairs(table) if is_sweep and not names else []
    if ports is not None and not links:
        raise InputError(
            f"{path} is not read as S-parameters, which takes columns such as Freq(Hz),S21(REAL),"
            "S21(IMAG), and no --axes. Leave out --ports."
        )
    is_list = {"antennas", "users"} <= set(indexed)
    if not is_list and is_sweep and not links:
        # With more than one value in a row, only --axes can say what the columns are.
        is_list = bool(indexed) and not names and _values(table).shape[1] == 1
    if is_list:
        return _from_rows(path, table, indexed, hz)
    if not (is_sweep or names or indexed or table.columns("frequency")) and _port_pairs(table):
        raise InputError(
            f"{path} holds S-parameters without their frequencies. Add the column Freq(Hz), or "
            "name the rows and the columns with --axes."
        )
    values, names = _as_matrix(path, table, names)
    if not is_sweep or (names and names[0] == "subcarriers"):
        return TableChannel(values, names, hz)
    if links:
        return TableChannel(_between_ports(path, values, links, ports, notes), _SWEEP_AXES, hz)
    if names or values.shape[1] > 1:
        raise InputError(
            f"{path} has a row for each frequency, with {values.shape[1]} value(s). If those are "
            "antennas, give --axes subcarriers,antennas; if users, --axes subcarriers,users."
        )
    return TableChannel(values, ["subcarriers", "antennas"], hz)


def _frequencies_hz(path: Path, table: Table, notes: list[str]) -> Real | None:
    """Return each row's frequency, or None unless the rows are at different frequencies."""
    if not (columns := table.columns("frequency")):
        return None
    stated, label = table.take(columns[:1]).load().ravel(), table.labels[columns[0]]
    if not np.isfinite(stated).all() or stated.imag.any():
        raise InputError(
            f'{path}: the column "{label}" holds NaN or complex numbers. Give each row its '
            "frequency there, or rename the column."
        )
    if not np.ptp(stated):
        return None
    if (unit := unit_hz(label)) is None:
        notes.append(f'{path}: the column "{label}" names no unit, and was taken to be in Hz.')
    return np.asarray(stated.real * (unit or 1.0))


def _values(table: Table) -> Stored:
    return table.paired() or table.take(_data_columns(table))


def _data_columns(table: Table) -> list[int]:
    others = (*_INDEX_ROLES, "count", "frequency")
    return [at for at, role in enumerate(table.roles) if role not in others]


def _as_matrix(
    path: Path, table: Table, names: list[str] | None
) -> tuple[Stored, list[str] | None]:
    values, data = _values(table), _data_columns(table)
    # Real columns that --axes calls a channel are the user's word against this guess.
    if not any(table.roles) and table.starts_with_a_count() and (values.is_complex or not names):
        raise InputError(
            f"{path}: its first column counts up, as frequencies or an index do. Name the columns "
            "in a header, such as Freq(Hz),real,imag or index,h1,h2."
        )
    if values.is_complex or (names and "iq" not in names):
        return values, names
    if names and names[-1] == "iq" and len(data) % 2 == 0:
        return table.take(data[::2], data[1::2]), names[:-1]
    axes = "antennas,users"
    if table.columns("frequency") or table.columns("subcarriers"):
        axes = "subcarriers,antennas"
    in_turn = f"If they are real and imaginary parts in turn, give --axes {axes},iq. "
    raise InputError(
        f"{path} holds {len(data)} columns of real numbers. {'' if len(data) % 2 else in_turn}"
        f"If the channel is real, give --axes {axes}. Otherwise name the columns in a header."
    )


def _port_pairs(table: Table) -> list[tuple[int, int]]:
    """Return each trace's receiving and sending port, from 0, if all are named as S21 is."""
    columns = table.pairs()[0] if table.paired() else _data_columns(table)
    matches = [_S_PARAMETER.search(table.labels[at]) for at in columns]
    pairs = [(int(match[1]) - 1, int(match[2]) - 1) for match in matches if match]
    return pairs if len(set(pairs)) == len(columns) else []


def _between_ports(
    path: Path, values: Stored, links: list[tuple[int, int]], ports: str | None, notes: list[str]
) -> Stored:
    """Return (antennas, users, frequencies) from the traces, which may be only part of S."""
    traces = listed_words([f"S{to + 1}{source + 1}" for to, source in links], 16)
    through = [(to, source) for to, source in links if to != source]
    if not through:
        raise InputError(f"{path} holds {traces}: reflections, and no channel. Save S21.")
    if ports is None and len(through) == 1:
        ports = f"{through[0][0] + 1}:{through[0][1] + 1}"
    count = max(map(max, links)) + 1
    columns = np.full((count, count, values.shape[0]), -1)
    for column, link in enumerate(links):
        columns[link] = column
    chosen = between_ports(path, columns, ports, notes)[..., 0]
    if (chosen < 0).any():
        raise InputError(f"{path} holds only {traces}. Choose --ports that need no others.")
    return in_memory(np.moveaxis(values.load()[:, chosen], 0, -1))


def _from_rows(path: Path, table: Table, names: list[str], hz: Real | None) -> TableChannel:
    """Return the channel of a table with a row for each cell, antenna, user and subcarrier."""
    values = _values(table)
    if values.shape[1] != 1 or any(len(table.columns(key)) > 1 for key in names):
        raise InputError(
            f"{path}: the header is not understood. Use the columns cell, antenna, user, real and "
            "imag, with users numbered across all cells."
        )
    keys = table.take([table.columns(key)[0] for key in names]).load().real
    if hz is not None and "subcarriers" not in names and len(np.unique(keys, axis=0)) < len(keys):
        keys, names = np.column_stack([keys, hz]), [*names, "subcarriers"]
    labels, places = zip(*(np.unique(key, return_inverse=True) for key in keys.T), strict=True)
    shape = tuple(map(len, labels))
    if len(keys) != math.prod(shape) or len(np.unique(keys, axis=0)) != len(keys):
        counts = " × ".join(f"{size} {name}" for size, name in zip(shape, names, strict=True))
        raise InputError(
            f"{path} has {len(keys)} rows, {len(np.unique(keys, axis=0))} of them distinct, for "
            f"{counts}. Give exactly one row for each combination."
        )
    H = np.zeros(shape, complex)
    H[places] = values.load()[:, 0]
    if hz is None or "subcarriers" not in names:
        return TableChannel(in_memory(H), names)
    return TableChannel(in_memory(H), names, hz[np.unique(places[-1], return_index=True)[1]])
