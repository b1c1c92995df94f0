"""Reading and writing bench files, with errors that name the key."""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from testbed._text import read_text
from testbed.bench.builtin import BUILT_IN, template
from testbed.bench.checks import check_bench
from testbed.bench.mistakes import explain_syntax, explain_values
from testbed.bench.schema import FORMAT, Bench
from testbed.errors import InputError


def is_built_in(source: str | Path) -> bool:
    return isinstance(source, str) and source in BUILT_IN


def load_bench(source: str | Path, *, check: bool = True) -> Bench:
    """A bench file or a built-in bench. `check=False` skips the checks across keys."""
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
    """`label` names the source in errors, and paths are relative to `folder`."""
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{label}: not valid TOML: {explain_syntax(error, text)}") from None
    version = tables.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{label}: format {version} is newer than this testbed reads ({FORMAT}). Upgrade it."
        )
    _fill_defaults(tables, folder)
    return build_bench(tables, label, check=check)


def build_bench(tables: dict[str, Any], label: str, *, check: bool = True) -> Bench:
    try:
        bench = Bench.model_validate(tables)
    except ValidationError as error:
        lines = [f"{label}: {line}" for line in explain_values(error)]
        raise InputError("\n".join(lines[:8])) from None
    if check:
        try:
            check_bench(bench)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    return bench


def bench_tables(bench: Bench) -> dict[str, Any]:
    return bench.model_dump(mode="json", exclude_none=True)


def dump_bench(bench: Bench) -> str:
    """TOML with every default written out, which `parse_bench` reads back to the same bench."""
    return tomli_w.dumps(bench_tables(bench))


def _fill_defaults(tables: dict[str, Any], folder: Path | None) -> None:
    """The defaults that depend on other keys. Anything misshapen is left for validation."""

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
    if any("uri" in radio or "endpoint" in radio for radio in radios):
        tables.setdefault("radios", "hardware")
    for simulation in entries(tables.get("simulation")):
        if "channel_file" in simulation:
            simulation.setdefault("channel", "file")
    if folder is not None:
        tables.setdefault("calibration", "calibration")
        for table in (
            tables,
            *entries(tables.get("simulation")),
            *entries(tables.get("bus")),
            *radios,
        ):
            for key in ("calibration", "channel_file", "filter", "keys"):
                if isinstance(table.get(key), str):
                    table[key] = str(folder / os.path.expanduser(table[key]))  # noqa: PTH111
