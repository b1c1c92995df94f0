"""`testbed doctor`: checks a bench's libraries, radios and links."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json, print_table, progress
from testbed.errors import InputError, RadioError

if TYPE_CHECKING:
    from testbed.tools.doctor import Diagnosis
    from testbed.tools.doctor_links import LinkCheck

_LINK_POWER_DBM = -30.0
Links = Annotated[bool, typer.Option("--links", help="Also transmit, port by port, at low power.")]
Power = Annotated[
    float | None,
    typer.Option(
        "--power-dbm",
        metavar="P",
        help=f"The power of --links, {_LINK_POWER_DBM:g} by default. The ceiling still holds.",
    ),
]


def command(
    bench: options.Bench,
    links: Links = False,
    power_dbm: Power = None,
    radios: options.Radios = None,
    seed: options.Seed = None,
    impairments: options.Impairments = None,
    as_json: options.Json = False,
) -> None:
    """Check the libraries and each radio. Only --links transmits."""
    from testbed.bench.load import load_bench
    from testbed.bench.override import override
    from testbed.tools.doctor import diagnose

    if power_dbm is not None and not links:
        raise InputError("--power-dbm is the power of the link check. Add --links.")
    loaded = load_bench(bench, check=False)
    chosen = override(loaded, radios=radios, seed=seed, impairments=impairments, label=bench)
    if links and power_dbm is None:
        power_dbm = _LINK_POWER_DBM
    with progress() as say:
        found = diagnose(chosen, power_dbm, say)
    if as_json:
        print_json(found.as_json())
    else:
        _show(found)
    for problem in found.problems:
        print(f"testbed: {problem}", file=sys.stderr)
    if found.problems:
        raise typer.Exit(RadioError.exit_status)
    if not as_json:
        print("No problems found." + ("" if links else " Add --links to check the links too."))


def _show(found: "Diagnosis") -> None:
    libraries, radios, links = found.libraries, found.radios, found.links
    print("Libraries:", ", ".join(f"{x.name} {x.version or 'missing'}" for x in libraries), "\n")
    if radios:
        print_table(
            "Radios",
            ["radio", "board", "address", "channels", "serial", "firmware", ""],
            (
                [r.name, r.board, r.address, r.mode, r.serial, r.firmware, _verdict(r.problem)]
                for r in radios
            ),
        )
    if links:
        print_table(
            "Links (loss is nominal: it includes the radios' own gain errors)",
            ["link", "sent (dBm)", "ports heard", "loss (dB)", "offset (ppm)", ""],
            map(_link_row, links),
        )
    for radio in radios:
        for warning in radio.warnings:
            print(f'Note: radio "{radio.name}": {warning}')
    sys.stdout.flush()


def _link_row(link: "LinkCheck") -> list[str]:
    losses = dict.fromkeys(
        f"{x:.0f}" for x in (link.least_loss_db, link.most_loss_db) if x is not None
    )
    return [
        f"{link.sender} → {link.listener}",
        f"{link.power_dbm:.0f}",
        f"{link.heard}/{link.ports}",
        " to ".join(losses),
        "" if link.offset_ppm is None else f"{link.offset_ppm:+.1f}",
        _verdict(link.problem) if link.own_cell else "between cells",
    ]


def _verdict(problem: str | None) -> str:
    return "FAILED" if problem else "ok"
