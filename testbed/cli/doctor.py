"""The command `testbed doctor`, and its tables."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.options import Given
from testbed.cli.output import print_json, print_table, progress, say
from testbed.errors import InputError, RadioError

if TYPE_CHECKING:
    from testbed.tools.air_check import AirCheck
    from testbed.tools.doctor import Diagnosis, LinkCheck

_LINK_POWER_DBM = -30.0  # The help of --power-dbm states this default too.


def doctor(
    bench: str,
    links: bool = False,
    power_dbm: float | None = None,
    read_only: bool = False,
    *,
    settings: Annotated[Given, "radios seed impairments"],
    as_json: bool = False,
) -> None:
    """Check the libraries, each radio and the carrier. Only --links transmits."""
    from testbed.bench.load import load_bench
    from testbed.bench.override import override
    from testbed.tools.doctor import diagnose

    if power_dbm is not None and not links:
        raise InputError("--power-dbm is the power of the link check. Add --links.")
    if links and read_only:
        raise InputError("--links has to tune the radios and transmit. Leave --read-only out.")
    chosen = override(load_bench(bench, check=False), label=bench, **settings)
    if links and power_dbm is None:
        power_dbm = _LINK_POWER_DBM
    with progress() as show:
        found = diagnose(chosen, power_dbm, show, listen=not read_only)
    if as_json:
        print_json(found.as_json())
    else:
        _print_diagnosis(found)
    for problem in found.problems:
        say(f"testbed: {problem}")
    if found.problems:
        raise typer.Exit(RadioError.exit_status)
    if not as_json:
        verdict = (
            "The radios work, but see the warnings." if found.warnings else "No problems found."
        )
        print(verdict + ("" if links else " Add --links to check the links too."))


def _print_diagnosis(found: "Diagnosis") -> None:
    libraries, radios, links = found.libraries, found.radios, found.links
    print("Libraries:", ", ".join(f"{x.name} {x.version or 'missing'}" for x in libraries), "\n")
    if radios:
        header = ["radio", "board", "address", "channels", "serial", "firmware", ""]
        rows = [
            [r.name, r.board, r.address, r.mode, r.serial, r.firmware, _verdict(r.problem)]
            for r in radios
        ]
        print_table("Radios", header, rows)
    if found.air:
        title = f"The carrier, over {1e3 * found.air[0].listened_s:.0f} ms (dBm are nominal)"
        header = ["radio", "bursts", "floor dBm", "steady signal"]
        print_table(title, header, map(_air_row, found.air))
    if links:
        title = "Links (loss is nominal: it includes the radios' own gain errors)"
        header = ["link", "sent dBm", "ports heard", "loss dB", "offset ppm"]
        header += ["left out", "retakes", ""]
        print_table(title, header, map(_link_row, links))
    for radio in radios:
        for warning in radio.warnings:
            print(f'Note: radio "{radio.name}": {warning}')
    for warning in found.warnings:
        print(f"Warning: {warning}")
    sys.stdout.flush()


def _air_row(air: "AirCheck") -> list[str]:
    steady = "yes" if air.tone_dbm is None else f"a tone of {air.tone_dbm:.0f} dBm"
    bursts = f"{100 * air.burst_share:.1f} %"
    return [air.radio, bursts, f"{air.floor_dbm:.1f}", steady if air.steady_signal else "none"]


def _link_row(link: "LinkCheck") -> list[str]:
    losses = dict.fromkeys(
        f"{x:.0f}" for x in (link.least_loss_db, link.most_loss_db) if x is not None
    )
    return [
        f"{link.sender} → {link.receiver}",
        f"{link.power_dbm:.0f}",
        f"{link.heard}/{link.ports}",
        " to ".join(losses),
        "" if link.offset_ppm is None else f"{link.offset_ppm:+.1f}",
        f"{100 * link.excluded_share:.0f} %",
        str(link.retakes),
        _verdict(link.problem) if link.own_cell else "between cells",
    ]


def _verdict(problem: str | None) -> str:
    return "FAILED" if problem else "ok"
