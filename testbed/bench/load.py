"""Reading and writing bench files, the built-in ones too, with errors that name the key."""

import difflib
import itertools
import json
import os
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from testbed._text import parse_toml, read_text
from testbed.bench.checks import check_bench
from testbed.bench.schema import FORMAT, Bench, Table
from testbed.bench.templates import BUILT_IN, template
from testbed.errors import InputError
from testbed.solver.problem import MAX_CHANNEL_VALUES, MAX_USERS

MAX_CELLS = 128
_BOARD_KEYS = ("board", "uri", "serial", "filter", "external_clock")
_REPEAT_ADVICE = "; each cell begins with [[cells]], and each user with [[cells.users]]"
# This advice replaces the messages that pydantic words for programmers.
_ADVICE = {
    "string_type": "put it in quotes",
    "path_type": "give a path in quotes",
    "float_parsing": "give a plain number with no unit, such as 2.5 or 2.44e9",
    "int_parsing": "give a plain whole number",
    "bool_parsing": "give true or false",
    "too_short": "give at least one",
}


def is_built_in(source: str | os.PathLike[str]) -> bool:
    """Return whether `source` names a built-in bench, and not a file."""
    return isinstance(source, str) and source in BUILT_IN


def write_bench(text: str, place: Path) -> Path:
    """Write a bench to a new .toml file or into a folder, and return the file."""
    path = place if place.suffix.lower() == ".toml" and not place.is_dir() else place / "bench.toml"
    if blocker := next((part for part in path.parents if part.is_file()), None):
        raise InputError(f"{blocker} is a file. Give a folder for the bench to go in.")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten. Give another name.") from None
    return path


def load_bench(source: str | os.PathLike[str], *, check: bool = True) -> Bench:
    """Read a bench file or a built-in bench. `check=False` skips the checks across keys."""
    if is_built_in(source):
        return parse_bench(template(str(source)), str(source), check=check)
    path = Path(source)
    if path.is_dir():
        path = path / "bench.toml"
    if not path.exists():
        raise InputError(
            f"{path}: there is no such bench file. Give a file, or one of {', '.join(BUILT_IN)}; "
            "`testbed init lab` writes a file to edit."
        )
    return parse_bench(read_text(path), str(path), folder=path.resolve().parent, check=check)


def parse_bench(text: str, label: str, *, folder: Path | None = None, check: bool = True) -> Bench:
    """Parse a bench's TOML. `label` names it in errors, and paths are relative to `folder`."""
    tables = parse_toml(text, label, FORMAT, _REPEAT_ADVICE)
    _fill_defaults(tables, folder)
    return build_bench(tables, label, check=check)


def build_bench(tables: dict[str, Any], label: str, *, check: bool = True) -> Bench:
    """Validate a bench's tables, as `bench_tables` gives them."""
    try:
        bench = Bench.model_validate(tables)
        _check_size(bench)
        if check:
            check_bench(bench)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the misspelling says more.
        problems = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        causes = (one for one in problems if not _is_side_effect(one, problems))
        lines = (f"{label}: {_explain(one)}" for one in itertools.islice(causes, 8))
        raise InputError("\n".join(lines)) from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return bench


def bench_tables(bench: Bench) -> dict[str, Any]:
    """Return a bench in the plain types of TOML and JSON."""
    return bench.model_dump(mode="json", exclude_none=True)


def with_defaults(bench: Bench) -> Bench:
    """Return the bench with its defaults counted as given, so that a record stores every key."""
    return Bench.model_validate(bench_tables(bench))


def dump_bench(bench: Bench) -> str:
    """Return TOML with every default written out, which `parse_bench` reads back the same."""
    return tomli_w.dumps(bench_tables(bench))


def _check_size(bench: Bench) -> None:
    cells, users = len(bench.cells), len(bench.users)
    antennas = max(station.antennas or 1 for station in bench.stations)
    for count, what, limit in (
        (cells, "cells", MAX_CELLS),
        (users, "users", MAX_USERS),
        (cells * antennas * users, "links between an antenna and a user", MAX_CHANNEL_VALUES),
    ):
        if count > limit:
            raise InputError(f"there are {count:,} {what}, and the limit is {limit:,}. Use fewer.")


def _fill_defaults(tables: dict[str, Any], folder: Path | None) -> None:
    """Fill in the defaults that depend on other keys. Leave malformed tables for validation."""

    def entries(value: Any) -> list[dict[str, Any]]:
        items = value if isinstance(value, list) else [value]
        return [item for item in items if isinstance(item, dict)]

    radios = []
    for cell in entries(tables.get("cells")):
        for station in entries(cell.get("station")):
            radios.append(station)
            station.setdefault("name", str(cell.get("name", "station")))
        for number, user in enumerate(entries(cell.get("users")), 1):
            radios.append(user)
            user.setdefault("name", f"{cell.get('name', 'user')}{number}")
    sharing = [radio for radio in radios if "shares_radio_with" in radio]
    for radio, owner in itertools.product(sharing, radios):
        if owner["name"] == radio["shares_radio_with"]:
            radio |= {key: owner[key] for key in _BOARD_KEYS if key in owner and key not in radio}
    if any("uri" in radio or "endpoint" in radio for radio in radios):
        tables.setdefault("radios", "hardware")
    for simulation in (simulations := entries(tables.get("simulation"))):
        if "channel_file" in simulation:
            simulation.setdefault("channel", "file")
    if folder is not None:
        tables.setdefault("calibration", "calibration")
        for table in (tables, *simulations, *entries(tables.get("bus")), *radios):
            for key in ("calibration", "channel_file", "filter", "keys", "payload"):
                if isinstance(table.get(key), str):
                    table[key] = str(folder / os.path.expanduser(table[key]))  # noqa: PTH111


def _is_side_effect(problem: ErrorDetails, problems: list[ErrorDetails]) -> bool:
    """Return whether a list is too short only because its one entry was refused."""
    where = problem["loc"]
    return problem["type"] == "too_short" and any(
        other is not problem and other["loc"][: len(where)] == where for other in problems
    )


def _explain(problem: ErrorDetails) -> str:
    where, kind = problem["loc"], problem["type"]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in where).lstrip(".")
    heading = ".".join(part for part in where if isinstance(part, str))
    if kind == "extra_forbidden":
        return f"{key}: unknown key. {_suggest(where)}"
    if kind == "missing":
        return f"{key}: this key is required. Add it; `testbed init lab` writes an example."
    if kind == "tuple_type" or (kind == "model_type" and isinstance(where[-1], int)):
        return f"{key}: begin each one with [[{heading}]], in double brackets."
    if kind == "model_type":
        return f"{key}: this is one table. Begin it with [{heading}], in single brackets."
    advice = problem["msg"].removeprefix("Value error, ").replace("Input should be", "it should be")
    value = problem["input"]
    written = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    return f"{key} = {written[:60]}: {_ADVICE.get(kind, advice)}."


def _suggest(where: tuple[int | str, ...]) -> str:
    """Return advice for an unknown key: its proper table, a similar key, or all the keys."""
    tables = dict(_tables(Bench))
    known = list(tables[tuple(part for part in where[:-1] if isinstance(part, str))].model_fields)
    word = str(where[-1]).lower()
    homes = [_heading(path) for path, table in tables.items() if word in table.model_fields]
    if homes and word not in known:
        return f"It belongs {' or '.join(homes)}."
    close = difflib.get_close_matches(word, known, n=1) or [k for k in known if k.startswith(word)]
    return f'Did you mean "{close[0]}"?' if close else f"The keys here are: {', '.join(known)}."


def _tables(
    table: type[Table], path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], type[Table]]]:
    yield path, table
    for name, field in table.model_fields.items():
        inner = (typing.get_args(field.annotation) or (field.annotation,))[0]
        if isinstance(inner, type(Table)) and issubclass(inner, Table):
            yield from _tables(inner, (*path, name))


def _heading(path: tuple[str, ...]) -> str:
    if not path:
        return "at the top, before the first table"
    name = ".".join(path)
    return f"under [[{name}]]" if path[-1] in ("cells", "users") else f"under [{name}]"
