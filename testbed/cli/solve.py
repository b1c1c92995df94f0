"""The `solve` command, which runs the solver alone on a channel file."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import testbed
from testbed.cli.options import Given, Layout
from testbed.cli.output import print_json, print_table, say
from testbed.errors import InputError, explaining

if TYPE_CHECKING:
    from testbed.records.solved import SolveResult

_VERDICTS = {
    "met": "Every target is met.",
    "missed": "Some users miss their targets.",
    "diverged": "The method diverges: no power lets it reach the targets.",
}
_OPTIONS = """
    bits target_db quantizer method objective ignore_quantization
    beta max_user_power_dbm max_antenna_power_dbm pilots steps seed
"""


def solve(
    channel: Path,
    given: Annotated[Given, _OPTIONS],
    layout: Layout,
    out: Path | None = None,
    as_json: bool = False,
) -> None:
    """Run the solver alone on a channel, by default for 3 bits and a target of 5 dB."""
    from testbed.records.channels import read_channel_file
    from testbed.records.solved import SolveResult, SolveSettings
    from testbed.solver.distributed import DEFAULT_PILOTS

    if "beta" not in given:
        given.setdefault("bits", 3)
    elif "bits" in given or "quantizer" in given:
        raise InputError("--beta stands in for --bits and --quantizer: give one or the other.")
    if given.get("method") == "distributed":
        given.setdefault("pilots", DEFAULT_PILOTS)
    target = given.pop("target_db", 5.0)
    settings, stored = SolveSettings(**given), read_channel_file(channel, **layout)
    remarks = [stored.read_as, *(f"Note: {note}" for note in stored.notes)]
    # Whatever a researcher's own solver prints must not land in the JSON.
    with redirect_stdout(sys.stderr), explaining(remarks):
        if stored.downlink is None:
            arguments = asdict(settings) | asdict(stored.topology)
            solution = testbed.solve(stored.uplink, target, **arguments)
        else:
            from testbed.study.modelled import solve_separately

            solution = solve_separately(stored, target, settings)
        result = SolveResult(channel, stored, settings, solution)
        if out is not None:
            result.write(out)
    if as_json:
        print_json(result.as_json())
    else:
        _print(result)
    say("\n".join(remarks))
    if out is not None and not as_json:
        print(f"Written to {out}")


def _print(result: "SolveResult") -> None:
    from testbed._text import listed_words
    from testbed.records.solved import dbm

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
    method = result.settings.method
    method += " ignoring quantisation" if result.settings.ignore_quantization else ""
    method += " with the objective peak" if result.settings.objective == "peak" else ""
    shape = f"{topology.cells} × {users} × {antennas} (cells × users × antennas)"
    band = solution.combiners.shape[3:]
    shape += f", {band[0]} subcarriers" if band else ""
    title = f"{method} on {shape}, β = {_each(solution.beta.tolist(), ', ')}"
    print_table(title, ("User", "Cell", *columns), rows)
    peak_dbm = dbm(solution.antenna_power.max())
    print(_VERDICTS[solution.status], f"The busiest antenna sends {peak_dbm:z.2f} dBm.")
    if band:
        print("Powers are means over the subcarriers, and SINRs are harmonic means.")
    if result.channel.downlink is not None:
        print("The downlink was solved on its own channel, H_downlink.")
    if solution.binding:
        print("At their ceilings:", listed_words(solution.binding, 6) + ".")


def _each(values: Sequence[float], separator: str) -> str:
    """Return the values joined by `separator`, or only one if they are all equal."""
    return separator.join(f"{v:.4g}" for v in (values if len(set(values)) > 1 else values[:1]))
