"""`testbed solve`."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli import options
from testbed.cli.channel_options import Axes, Cells, Slice, SnrDb, UsersPerCell, Var
from testbed.cli.output import print_json, print_table
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.records.solved import SolveResult

_VERDICTS = {
    "met": "Every target is met.",
    "missed": "Some users miss their targets.",
    "diverged": "The method diverges: no power lets it reach the targets.",
}

Beta = Annotated[
    str | None,
    typer.Option(metavar="X", help="Distortion share, in place of --bits; or one per station."),
]
UserCeiling = Annotated[
    str | None, typer.Option(metavar="DBM", help="The uplink's power ceiling; or one per user.")
]
AntennaCeiling = Annotated[
    str | None,
    typer.Option(
        metavar="DBM", help="The downlink's ceiling per antenna; or one per station or antenna."
    ),
]
Pilots = Annotated[
    int | None, typer.Option(metavar="N", help="Distributed: received vectors a step (20).")
]
Steps = Annotated[int | None, typer.Option(metavar="N", help="Distributed: how many steps.")]


def command(
    channel: Annotated[Path, typer.Argument(metavar="CHANNEL", help="A channel file or a run.")],
    bits: options.Bits = None,
    target_db: options.Target = None,
    quantizer: options.Quantizer = None,
    method: options.Method = None,
    ignore_quantization: options.IgnoreQuantization = False,
    beta: Beta = None,
    max_user_power_dbm: UserCeiling = None,
    max_antenna_power_dbm: AntennaCeiling = None,
    pilots: Pilots = None,
    steps: Steps = None,
    seed: options.Seed = None,
    var: Var = None,
    axes: Axes = None,
    select: Slice = None,
    cells: Cells = None,
    users_per_cell: UsersPerCell = None,
    snr_db: SnrDb = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run the solver alone on a channel, by default for 3 bits and a target of 5 dB."""
    from testbed.records.channels import read_channel_file
    from testbed.records.solved import SolveResult, SolveSettings
    from testbed.solver.distributed_station import DEFAULT_PILOTS
    from testbed.solver.solve import solve, solve_separately

    if beta is not None and (bits is not None or quantizer is not None):
        raise InputError("--beta stands in for --bits and --quantizer: give one or the other.")
    target = options.parse_target("5" if target_db is None else target_db)
    settings = SolveSettings(
        bits=options.parse_bits("3" if bits is None else bits) if beta is None else None,
        quantizer="truncate" if quantizer is None else quantizer,
        beta=_numbers("--beta", beta),
        method="optimal" if method is None else method,
        ignore_quantization=ignore_quantization,
        max_user_power_dbm=_numbers("--max-user-power-dbm", max_user_power_dbm),
        max_antenna_power_dbm=_numbers("--max-antenna-power-dbm", max_antenna_power_dbm),
        pilots=DEFAULT_PILOTS if pilots is None and method == "distributed" else pilots,
        steps=steps,
        seed=seed or 0,
    )
    users = _numbers("--users-per-cell", users_per_cell)
    stored = read_channel_file(
        channel, var=var, axes=axes, select=select, cells=cells, snr_db=snr_db, users_per_cell=users
    )
    arguments = asdict(settings) | asdict(stored.topology)
    # Whatever a researcher's own solver prints must not land in the JSON.
    with redirect_stdout(sys.stderr):
        if stored.downlink is None:
            solution = solve(stored.uplink, target, **arguments)
        else:
            solution = solve_separately(stored.uplink, stored.downlink, target, **arguments)
    result = SolveResult(channel, stored, settings, solution)
    if out is not None:
        result.write(out)
    if json:
        print_json(result.as_json())
    else:
        _print(result, out)


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} {text}: give a number, or several with commas.") from None


def _print(result: "SolveResult", out: Path | None) -> None:
    from testbed.records.solved import dbm
    from testbed.solver.limits import join_names

    solution, topology = result.solution, result.channel.topology
    up_mw, down_mw = topology.flat(solution.uplink_power), topology.flat(solution.downlink_power)
    columns: dict[str, Any] = {
        "Target dB": topology.flat(solution.target_db),
        "Uplink SINR dB": topology.flat(solution.uplink_sinr_db),
        "Uplink dBm": [dbm(power_mw) for power_mw in up_mw],
        "Downlink SINR dB": topology.flat(solution.downlink_sinr_db),
        "Downlink dBm": [dbm(power_mw) for power_mw in down_mw],
    }
    rows = [
        [f"user {k}", str(cell), *(f"{column[k]:z.2f}" for column in columns.values())]
        for k, cell in enumerate(topology.serving_cell)
    ]
    rows.append(["total", "", "", "", f"{dbm(up_mw.sum()):z.2f}", "", f"{dbm(down_mw.sum()):z.2f}"])
    users, antennas = _each(topology.users_per_cell, "/"), _each(topology.antennas_per_cell, "/")
    method = result.settings.method + " ignoring quantisation" * result.settings.ignore_quantization
    shape = f"{topology.cells} × {users} × {antennas} (cells × users × antennas)"
    title = f"{method} on {shape}, β = {_each(solution.beta.tolist(), ', ')}"
    print_table(title, ("User", "Cell", *columns), rows)
    peak_dbm = dbm(solution.antenna_power.max())
    print(_VERDICTS[solution.status], f"The busiest antenna sends {peak_dbm:z.2f} dBm.")
    if result.channel.downlink is not None:
        print("The downlink was solved on its own channel, H_downlink.")
    if solution.binding:
        print("At their ceilings:", join_names(solution.binding) + ".")
    if out is not None:
        print(f"Written to {out}")


def _each(values: Sequence[float], separator: str) -> str:
    return separator.join(f"{v:.4g}" for v in (values if len(set(values)) > 1 else values[:1]))
