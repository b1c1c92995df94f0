"""Checking a bench's libraries, radios and links. Only the link check transmits."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass

from testbed.bench.schema import Bench, RadioSpec
from testbed.errors import Error
from testbed.model.devices import RadioInfo
from testbed.node.launch import open_nodes
from testbed.node.radios import is_remote, local_uris, radio_config
from testbed.radio.protocol import Library
from testbed.radio.registry import driver_for
from testbed.tools.doctor_links import LinkCheck, check_links

_PACKAGES = ("comp-testbed", "numpy", "scipy", "pyzmq")
_AT_ONCE = 16


@dataclass(frozen=True)
class RadioCheck:
    """What was found of one radio. A problem fails the check, and a warning does not."""

    name: str
    board: str
    address: str
    serial: str = ""
    firmware: str = ""
    mode: str = ""
    problem: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Diagnosis:
    """All that `testbed doctor` found."""

    libraries: list[Library]
    radios: list[RadioCheck]
    links: list[LinkCheck]

    @property
    def problems(self) -> list[str]:
        """Every problem, each with its cure."""
        checks: list[Library | RadioCheck | LinkCheck] = [
            *self.libraries,
            *self.radios,
            *self.links,
        ]
        return [check.problem for check in checks if check.problem]

    def as_json(self) -> object:
        """Return what `testbed doctor --json` prints."""
        status = "error" if self.problems else "complete"
        return {"format": 1, "status": status, "problems": self.problems, **asdict(self)}


def diagnose(bench: Bench, link_power_dbm: float | None, say: Callable[[str], None]) -> Diagnosis:
    """Check the libraries, the radios and, given a power, the links. Stop at a stage that fails."""
    found = Diagnosis(check_libraries(bench), [], [])
    say("Looking at the radios")
    if not found.problems:
        found.radios.extend(check_radios(bench))
    if link_power_dbm is not None and not found.problems:
        found.links.extend(check_links(bench, link_power_dbm, say))
    return found


def check_libraries(bench: Bench) -> list[Library]:
    """Return the testbed's own libraries, then those of each driver that the bench names."""
    libraries = [Library.of_package(name) for name in _PACKAGES]
    local = {r.profile.driver for r in bench.all_radios if not is_remote(bench, r)}
    for name, board in {r.profile.driver: r.profile for r in bench.all_radios}.items():
        needed = bench.radios != "simulated" and name in local
        libraries += driver_for(board).check_libraries(needed=needed)
    return libraries


def check_radios(bench: Bench) -> list[RadioCheck]:
    """Check every radio, whatever is wrong with the others."""
    if bench.radios == "simulated":
        with open_nodes(bench) as nodes:
            return [_described(bench, r, "simulated", nodes.info[r.name]) for r in bench.all_radios]
    with local_uris(bench) as uris, ThreadPoolExecutor(_AT_ONCE) as pool:
        addresses = {r.name: str(r.endpoint) for r in bench.all_radios} | uris
        return list(pool.map(lambda r: _check(bench, r, addresses[r.name]), bench.all_radios))


def _check(bench: Bench, radio: RadioSpec, address: str) -> RadioCheck:
    try:
        if is_remote(bench, radio):
            return _described(bench, radio, address, _ask_node(bench, radio))
        config = radio_config(bench, radio, address)
        found = driver_for(radio.profile).inspect(config, bench.plan.sample_rate_hz)
    except Error as error:
        return RadioCheck(radio.name, radio.board, address, problem=str(error))
    warnings = []
    if found.may_transmit and bench.radios == "hardware":
        what = "is set to send DDS tones" if found.tones else "has its transmitter on"
        warnings.append(f"it {what}, as after power-up. `testbed mute` silences it.")
    return _described(bench, radio, address, found.info, found.mode, *warnings)


def _ask_node(bench: Bench, radio: RadioSpec) -> RadioInfo:
    """Ask through a bench of this radio alone, so that one dead node does not hide the others."""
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
