"""`testbed firmware`: writes the files that provision Plutos."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_json, print_table

_STEPS = """\
Nothing was flashed. Plug in one Pluto at a time, and for each:
  1. ssh root@ADDRESS sh < FOLDER/fw_setenv.sh    (a new Pluto is at 192.168.2.1)
  2. Copy FOLDER/config.txt onto its USB drive, and eject the drive. It restarts.
  3. Put its uri in the bench file.
Then run `testbed doctor`."""


def command(
    bench: options.Bench,
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")] = Path(
        "firmware"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
    as_json: options.Json = False,
) -> None:
    """Write each Pluto's config.txt and fw_setenv lines. It flashes nothing."""
    from testbed.bench.load import load_bench
    from testbed.tools.firmware import plan_provisioning, provisioning_json, write_provisioning

    # The radios may well have no addresses yet.
    loaded = load_bench(bench, check=False)
    plans = plan_provisioning(loaded)
    write_provisioning(plans, out, replace=force)
    others = [r.name for r in loaded.all_radios if r.name not in {plan.name for plan in plans}]
    if as_json:
        print_json(provisioning_json(plans, out, others))
        return
    if plans:
        rows = ([plan.name, plan.board, plan.uri, str(out / plan.folder)] for plan in plans)
        print_table("Provisioning", ["radio", "board", "uri", "folder"], rows)
        print(_STEPS)
    if others:
        print(f"Only Plutos need provisioning, so there are no files for: {', '.join(others)}.")
