"""Checking a bench's libraries and radios. Nothing here transmits."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata

from testbed.bench.schema import Bench, RadioSpec
from testbed.errors import Error
from testbed.model.devices import RadioInfo
from testbed.node.launch import open_nodes
from testbed.radio.filters import read_filter
from testbed.radio.inspection import inspect_radio
from testbed.radio.library import load_libiio
from testbed.radio.tuning import check_filter
from testbed.sim.iiod.process import start_emulator

_PACKAGES = ("comp-testbed", "numpy", "scipy", "pyzmq", "pyadi-iio", "pylibiio")
_AT_ONCE = 16


@dataclass(frozen=True)
class Library:
    name: str
    version: str | None
    problem: str | None = None


@dataclass(frozen=True)
class RadioCheck:
    name: str
    board: str
    address: str
    serial: str = ""
    firmware: str = ""
    mode: str = ""
    problem: str | None = None
    warnings: tuple[str, ...] = ()


def check_libraries(bench: Bench) -> list[Library]:
    """libiio is a problem only where a radio on this host needs it."""
    libraries = [_package(name) for name in _PACKAGES]
    try:
        major, minor, _ = load_libiio().version
    except Error as error:
        local = bench.radios != "simulated" and not all(
            _is_remote(bench, r) for r in bench.all_radios
        )
        return [*libraries, Library("libiio", None, str(error) if local else None)]
    return [*libraries, Library("libiio", f"{major}.{minor}")]


def check_radios(bench: Bench) -> list[RadioCheck]:
    """Every radio is tried, whatever is wrong with the others."""
    if bench.radios == "simulated":
        with open_nodes(bench) as nodes:
            return [_described(bench, r, "simulated", nodes.info[r.name]) for r in bench.all_radios]
    with _uris(bench) as uris, ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(lambda r: _check(bench, r, uris[r.name]), bench.all_radios))


def _package(name: str) -> Library:
    try:
        return Library(name, metadata.version(name))
    except metadata.PackageNotFoundError:
        return Library(name, None, f"{name} is not installed. Install the testbed again with pip.")


def _is_remote(bench: Bench, radio: RadioSpec) -> bool:
    return bench.radios == "hardware" and bool(radio.endpoint)


@contextmanager
def _uris(bench: Bench) -> Iterator[dict[str, str]]:
    if bench.radios == "hardware":
        yield {radio.name: radio.uri or "" for radio in bench.all_radios}
        return
    with start_emulator(bench) as emulator:
        yield emulator.uris


def _check(bench: Bench, radio: RadioSpec, uri: str) -> RadioCheck:
    address = str(radio.endpoint) if _is_remote(bench, radio) else uri
    try:
        if _is_remote(bench, radio):
            return _described(bench, radio, address, _ask_node(bench, radio))
        serial = radio.serial if bench.radios == "hardware" else None
        found = inspect_radio(radio.name, uri, radio.profile, serial)
        if radio.filter:
            check_filter(radio.name, read_filter(radio.filter), bench.plan.sample_rate_hz)
    except Error as error:
        return RadioCheck(radio.name, radio.board, address, problem=str(error))
    warnings = []
    if found.may_transmit and bench.radios == "hardware":
        what = "is set to send DDS tones" if found.tones else "has its transmitter on"
        warnings.append(f"it {what}, as after power-up. `testbed mute` silences it.")
    return _described(bench, radio, address, found.info, found.mode, *warnings)


def _ask_node(bench: Bench, radio: RadioSpec) -> RadioInfo:
    """Through a bench of this radio alone, so that one dead node does not hide the others."""
    alone = bench.cells[0].model_copy(update={"station": radio, "users": ()})
    with open_nodes(bench.model_copy(update={"cells": (alone,)})) as nodes:
        return nodes.info[radio.name]


def _described(
    bench: Bench, radio: RadioSpec, address: str, info: RadioInfo, mode: str = "", *warnings: str
) -> RadioCheck:
    low_hz, high_hz = radio.profile.matched_hz
    if not low_hz <= bench.rf.carrier_hz <= high_hz:
        band = f"{low_hz / 1e6:g}-{high_hz / 1e6:g} MHz"
        warnings += (f"its ports are matched for {band}, so expect more loss at this carrier.",)
    problem = None
    if info.board != radio.board:
        problem = (
            f'node "{radio.name}" serves a {info.board}, not a {radio.board}. Give both hosts '
            "the same bench file."
        )
    mode = mode or f"{info.channels} in use"
    return RadioCheck(
        radio.name, radio.board, address, info.serial, info.firmware, mode, problem, warnings
    )
