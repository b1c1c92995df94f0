"""What is wrong in a bench file, in the file's own terms."""

import difflib
import json
import re
import tomllib
import typing
import unicodedata
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from testbed.bench.fields import Table
from testbed.bench.schema import Bench

# For the kinds of problem that pydantic words for programmers.
_ADVICE = {
    "string_type": "put it in quotes",
    "path_type": "give a path in quotes",
    "float_parsing": "give a plain number with no unit, such as 2.5 or 2.44e9",
    "int_parsing": "give a plain whole number",
    "bool_parsing": "give true or false",
    "too_short": "give at least one",
}


def explain_syntax(error: tomllib.TOMLDecodeError, text: str) -> str:
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        sign = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not sign.isascii():
            name = unicodedata.name(sign, "stray character").lower()
            return f"{error}. There is a {name} (U+{ord(sign):04X}) there: retype it in ASCII."
    if re.search("twice|overwrite|redefine", str(error)):
        return (
            f"{error}. Give each key and table once; each cell begins with [[cells]], and each "
            "user with [[cells.users]]."
        )
    return (
        f"{error}. Text needs straight quotes, decimals a point, and a Windows path single "
        "quotes or forward slashes."
    )


def explain_values(error: ValidationError) -> list[str]:
    # A misspelt key also shows up as a missing one, and the misspelling says more.
    problems = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    return [_explain(problem) for problem in problems if not _is_echo(problem, problems)]


def _is_echo(problem: ErrorDetails, problems: list[ErrorDetails]) -> bool:
    """A list counts as too short when its only entry was refused."""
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
    return f"{key} = {_as_written(problem['input'])[:60]}: {_ADVICE.get(kind, advice)}."


def _as_written(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _suggest(where: tuple[int | str, ...]) -> str:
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
        if (
            typing.get_origin(inner) is None
            and isinstance(inner, type)
            and issubclass(inner, Table)
        ):
            yield from _tables(inner, (*path, name))


def _heading(path: tuple[str, ...]) -> str:
    if not path:
        return "at the top, before the first table"
    name = ".".join(path)
    return f"under [[{name}]]" if path[-1] in ("cells", "users") else f"under [{name}]"
