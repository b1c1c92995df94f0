"""The arguments and options that several commands share, and their parsers."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from testbed.errors import InputError


def option(name: str, metavar: str, text: str) -> object:
    """Return the annotation of an option that takes a value, with `text` as its help."""
    return typer.Option(name, metavar=metavar, help=text)


Bench = Annotated[
    str, typer.Argument(metavar="BENCH", help="A bench file or its folder; or pluto, lab or paper.")
]
Bits = Annotated[
    str | None,
    option("--bits", "B|inf", "Converter bits, 1 to 12 or inf; or one per station: 3,4."),
]
Target = Annotated[
    str | None, option("--target-db", "G|max", "Target SINR in dB; one per user (0,5); or max.")
]
Quantizer = Annotated[str | None, option("--quantizer", "truncate|lloyd-max", "The quantiser.")]
Method = Annotated[
    str | None,
    option(
        "--method",
        "NAME",
        "optimal, q-icomp, q-percell, distributed, zf, mrt, or your own module:function.",
    ),
]
IgnoreQuantization = Annotated[
    bool, typer.Option("--ignore-quantization", help="Solve as if the converters were perfect.")
]
Rounds = Annotated[int | None, option("--rounds", "N", "Rounds to run; 1 is open loop.")]
Seed = Annotated[int | None, option("--seed", "S", "The random seed.")]
Radios = Annotated[
    str | None, option("--radios", "hardware|emulated|simulated", "What is behind a node.")
]
Impairments = Annotated[
    str | None, option("--impairments", "typical|none", "The simulated radios' faults.")
]
Channel = Annotated[
    Path | None, option("--channel", "FILE", "Simulate the channel in this file or run.")
]
Workers = Annotated[
    int | None, option("--workers", "N", "Processes on this host; by default one a core.")
]
Out = Annotated[Path | None, option("--out", "DIR", "The folder to write.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the unfinished work in --out.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def parse_bits(text: str) -> float | list[float]:
    """Parse `--bits`: `3`, `inf`, or one value per station. Unlimited resolution is `math.inf`."""
    values = []
    for word in text.lower().split(","):
        if word.strip() in ("inf", "none"):
            values.append(math.inf)
        elif word.strip().isdecimal() and 1 <= int(word) <= 12:
            values.append(int(word))
        else:
            raise InputError(f"--bits {text}: give a whole number from 1 to 12, or inf.")
    return values[0] if len(values) == 1 else values


def parse_target(text: str) -> float | list[float] | Literal["max"]:
    """Parse `--target-db`: a SINR in dB, one for each user, or "max"."""
    if text.strip().lower() == "max":
        return "max"
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise InputError(f"--target-db {text}: give a number of dB, one per user (0,5), or max.")
    return values[0] if len(values) == 1 else values
