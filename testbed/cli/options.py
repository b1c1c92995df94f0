"""Turning a command's plain signature into the arguments and options that options.toml describes.

Options that are passed on together arrive together. A parameter such as
`settings: Annotated[Given, "bits seed"]` stands for --bits and --seed, and receives those of them
that were given, parsed: `{"bits": 3}`.
"""

import math
import tomllib
from collections.abc import Callable
from importlib import resources
from inspect import Parameter, Signature, signature
from typing import Annotated, Any, get_origin

import typer

from testbed.errors import InputError

Given = dict[str, Any]  # keyword arguments, to pass on
Layout = Annotated[Given, "var axes select cells users_per_cell snr_db ports"]  # of a channel file

_DESCRIBED = tomllib.loads(
    resources.files("testbed.cli").joinpath("options.toml").read_text("utf-8")
)
# The types of the options in a group. Any other is text.
_TYPES: dict[str, type] = dict.fromkeys(
    ("rounds", "seed", "cells", "antennas", "pilots", "steps", "subcarriers", "symbols"), int
)
_TYPES |= {
    "snr_db": float,
    "added_noise_db": float,
    "bandwidth_hz": float,
    "carrier_hz": float,
    "ignore_quantization": bool,
    "trim": bool,
}
_NUMBER_LISTS = ("beta", "max_user_power_dbm", "max_antenna_power_dbm", "users_per_cell")


def for_typer(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` as Typer takes it: with one annotated parameter for each option."""
    described = _DESCRIBED["shared"] | _DESCRIBED.get(command.__name__, {})
    parameters, groups = [], {}

    def declare(name: str, kind: Any, default: object) -> None:
        annotation = Annotated[kind, _declaration(*described[name])]
        parameters.append(
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )

    for name, parameter in signature(command).parameters.items():
        if get_origin(parameter.annotation) is Annotated:
            groups[name] = parameter.annotation.__metadata__[0].split()
            for member in groups[name]:
                declare(member, _TYPES.get(member, str) | None, None)
        else:
            declare(name, parameter.annotation, parameter.default)

    def call(**arguments: Any) -> None:
        for group, members in groups.items():
            given = {member: arguments.pop(member) for member in members}
            arguments[group] = {
                k: _parse(k, value) for k, value in given.items() if value is not None
            }
        command(**arguments)

    call.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return call


def _declaration(usage: str, text: str, keywords: Given | None = None) -> object:
    if not usage.startswith("--"):
        return typer.Argument(metavar=usage, help=text)
    flag, _, metavar = usage.partition(" ")
    return typer.Option(flag, metavar=metavar or None, help=text, **keywords or {})


def _parse(name: str, text: Any) -> Any:
    """Return an option's value. Bits and targets are one for all, or a list with one for each."""
    if name == "trim":  # its flag is --no-trim
        return not text
    if name in _NUMBER_LISTS:
        return _split(name, text, float, "a number, or several with commas")
    if name == "bits":
        values = _split(name, text, _bits, "a whole number from 1 to 12, or inf")
    elif name == "target_db":
        if text.strip().lower() == "max":
            return "max"
        values = _split(name, text, _finite, "a number of dB, one per user (0,5), or max")
    else:
        return text
    return values[0] if len(values) == 1 else values


def _split(name: str, text: str, parse: Callable[[str], float], form: str) -> list[float]:
    try:
        return [parse(word.strip().lower()) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--{name.replace('_', '-')} {text}: give {form}.") from None


def _bits(word: str) -> float:
    if word in ("inf", "none"):
        return math.inf
    if not (word.isdecimal() and 1 <= int(word) <= 12):
        raise ValueError(word)
    return int(word)


def _finite(word: str) -> float:
    if not math.isfinite(number := float(word)):
        raise ValueError(word)
    return number
