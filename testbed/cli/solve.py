"""`testbed solve`."""

import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli import options
from testbed.cli.channel_options import Axes, Cells, Slice, SnrDb, Var
from testbed.cli.output import print_json, print_table
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.solver.solution import Solution

_FORMAT = 1
_STORED = ("uplink_power", "downlink_power", "combiners", "precoders", "antenna_power", "beta")
_VERDICTS = {
    "met": "Every target is met.",
    "missed": "Some users miss their targets.",
    "diverged": "The method diverges: no power lets it reach the targets.",
}

Beta = Annotated[
    str | None,
    typer.Option(
        metavar="X", help="The share of distortion, in place of --bits; or one per station."
    ),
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
    snr_db: SnrDb = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run the solver alone on a channel, by default for 3 bits and a target of 5 dB."""
    from testbed.records.channels import read_channel, read_downlink_channel
    from testbed.records.files import commit_json, commit_npz, new_folder
    from testbed.solver.distributed_station import DEFAULT_PILOTS
    from testbed.solver.separate import solve_separately
    from testbed.solver.solve import solve

    if beta is not None and (bits is not None or quantizer is not None):
        raise InputError("--beta stands in for --bits and --quantizer: give one or the other.")
    target = options.parse_target("5" if target_db is None else target_db)
    settings: dict[str, Any] = {
        "bits": options.parse_bits("3" if bits is None else bits) if beta is None else None,
        "quantizer": "truncate" if quantizer is None else quantizer,
        "beta": _numbers("--beta", beta),
        "method": "optimal" if method is None else method,
        "ignore_quantization": ignore_quantization,
        "max_user_power_dbm": _numbers("--max-user-power-dbm", max_user_power_dbm),
        "max_antenna_power_dbm": _numbers("--max-antenna-power-dbm", max_antenna_power_dbm),
    }
    if method == "distributed" or pilots is not None or steps is not None:
        pilots = DEFAULT_PILOTS if pilots is None else pilots
        settings |= {"pilots": pilots, "steps": steps, "seed": seed or 0}
    H = read_channel(channel, var=var, axes=axes, select=select, cells=cells, snr_db=snr_db)
    as_stored = all(flag is None for flag in (var, axes, select, cells, snr_db))
    downlink = read_downlink_channel(channel) if as_stored else None
    if downlink is not None and downlink.shape != H.shape:
        raise InputError(
            f"{channel}: H is shaped {H.shape} and H_downlink {downlink.shape}. "
            "Choose one with --var."
        )
    # Whatever a researcher's own solver prints must not land in the JSON.
    with redirect_stdout(sys.stderr):
        if downlink is None:
            solution = solve(H, target, **settings)
        else:
            solution = solve_separately(H, downlink, target, **settings)

    result = _result(channel, solution, settings, separate=downlink is not None)
    if out is not None:
        folder = new_folder(out, "solve")
        channels = {"H": H} if downlink is None else {"H": H, "H_downlink": downlink}
        commit_npz(folder / "channel.npz", format=_FORMAT, **channels)
        arrays = {name: getattr(solution, name) for name in _STORED}
        commit_npz(folder / "solution.npz", format=_FORMAT, **arrays)
        commit_json(folder / "result.json", result)
    if json:
        print_json(result)
    else:
        _print(result, out)


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} {text}: give a number, or several with commas.") from None


def _dbm(power_mw: float) -> float:
    return 10 * math.log10(power_mw) if power_mw > 0 else -math.inf


def _result(
    channel: Path, solution: "Solution", settings: dict[str, Any], separate: bool
) -> dict[str, Any]:
    cells, antennas, users = solution.combiners.shape
    bits = settings["bits"]
    depths = ["inf" if b == math.inf else b for b in (bits if isinstance(bits, list) else [bits])]

    def direction(power_mw: Any, sinr_db: Any) -> dict[str, Any]:
        rows = zip(solution.target_db.flat, sinr_db.flat, power_mw.flat, strict=True)
        return {
            "total_power_dbm": _dbm(power_mw.sum()),
            "users": [
                {
                    "name": f"user {index}",
                    "cell": index // users,
                    "target_db": float(target_db),
                    "predicted_db": float(predicted_db),
                    "power_dbm": _dbm(user_mw),
                }
                for index, (target_db, predicted_db, user_mw) in enumerate(rows)
            ],
        }

    return {
        "format": _FORMAT,
        "status": "complete",
        "outcome": solution.status,
        "channel": str(channel),
        "shape": {"cells": cells, "users": users, "antennas": antennas},
        "separate_downlink": separate,
        **settings,
        "bits": depths if len(depths) > 1 else depths[0],
        "quantizer": None if bits is None else settings["quantizer"],
        "beta": solution.beta.tolist(),
        "steps": solution.steps,
        "binding": list(solution.binding),
        "uplink": direction(solution.uplink_power, solution.uplink_sinr_db),
        "downlink": {
            **direction(solution.downlink_power, solution.downlink_sinr_db),
            "peak_antenna_power_dbm": _dbm(solution.antenna_power.max()),
        },
    }


def _print(result: dict[str, Any], out: Path | None) -> None:
    from testbed.solver.limits import listed

    up, down = result["uplink"], result["downlink"]
    rows = [
        [u["name"], str(u["cell"]), f"{u['target_db']:z.2f}"]
        + [f"{row[key]:z.2f}" for row in (u, d) for key in ("predicted_db", "power_dbm")]
        for u, d in zip(up["users"], down["users"], strict=True)
    ]
    rows.append(
        [
            "total",
            "",
            "",
            "",
            f"{up['total_power_dbm']:z.2f}",
            "",
            f"{down['total_power_dbm']:z.2f}",
        ]
    )
    shape = " × ".join(map(str, result["shape"].values()))
    betas = ", ".join(
        f"{beta:.4g}" for beta in result["beta"][: 1 if len(set(result["beta"])) == 1 else None]
    )
    method = result["method"] + " ignoring quantisation" * result["ignore_quantization"]
    print_table(
        f"{method} on {shape} (cells × users × antennas), β = {betas}",
        (
            "User",
            "Cell",
            "Target dB",
            "Uplink SINR dB",
            "Uplink dBm",
            "Downlink SINR dB",
            "Downlink dBm",
        ),
        rows,
    )
    print(
        _VERDICTS[result["outcome"]],
        f"The busiest antenna sends {down['peak_antenna_power_dbm']:z.2f} dBm.",
    )
    if result["separate_downlink"]:
        print("The downlink was solved on its own channel, H_downlink.")
    if result["binding"]:
        print("At their ceilings:", listed(result["binding"]) + ".")
    if out is not None:
        print(f"Written to {out}")
