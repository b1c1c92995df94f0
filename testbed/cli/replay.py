"""`testbed replay`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json, progress
from testbed.errors import InputError

Combiners = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Your own, as `combiners` in an .npz, or as an .npy."),
]
# Taken only so that the refusal can say what to do instead.
Target = Annotated[str | None, typer.Option("--target-db", hidden=True)]


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run.")],
    bits: options.Bits = None,
    quantizer: options.Quantizer = None,
    method: options.Method = None,
    combiners: Combiners = None,
    target_db: Target = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Recompute a run from its captures, or ask what-ifs of its uplink."""
    from testbed.cli.summary import print_result
    from testbed.offline.replay import replay
    from testbed.records.channels import read_combiners
    from testbed.records.files import commit_json, new_folder

    if target_db is not None:
        folder = shlex.quote(str(run))
        raise InputError(
            "another target means other powers, which were never sent. To simulate it on the "
            f"recorded channel: testbed run {folder} --radios simulated --channel {folder} "
            f"--target-db {target_db}"
        )
    if out and out.resolve().is_relative_to(run.resolve()):
        raise InputError(f"--out {out} is inside the run, which is never altered. Give another.")
    with progress() as say:
        result = replay(
            run,
            bits=None if bits is None else options.parse_bits(bits),
            quantizer=quantizer,
            method=method,
            combiners=combiners and read_combiners(combiners),
            progress=say,
        )
    if out:
        commit_json(new_folder(out, "replay") / "result.json", result)
    (print_json if as_json else print_result)(result)
