"""`testbed emulate`: serves simulated radios to libiio clients."""

import json
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from testbed.cli import options
from testbed.cli.output import print_table
from testbed.errors import InputError

Port = Annotated[
    int,
    typer.Option(
        "--port",
        metavar="N",
        min=0,
        max=65535,
        show_default=False,
        help="The first radio's port; the others count up. By default, any free ones.",
    ),
]


def command(
    bench: options.Bench,
    port: Port = 0,
    seed: options.Seed = None,
    impairments: options.Impairments = None,
    channel: options.Channel = None,
    as_json: options.Json = False,
) -> None:
    """Serve the bench's simulated radios to libiio clients on this host, until stopped."""
    from testbed.bench.load import load_bench
    from testbed.bench.override import override
    from testbed.records.channels import read_channel
    from testbed.sim.iiod.emulator import Emulator
    from testbed.sim.iiod.server import serve

    chosen = override(
        load_bench(bench, check=False),
        seed=seed,
        impairments=impairments,
        radios="emulated",
        channel_file=channel,
        label=bench,
    )
    cells, users, antennas = chosen.shape
    if channel and (shape := read_channel(channel).shape) != (cells, antennas, cells * users):
        raise InputError(
            f"{channel}: the channel is {shape}, but these boards need "
            f"{(cells, antennas, cells * users)}. Give a bench with its cells, antennas and users."
        )
    # Ctrl-C is how this command is meant to end.
    with serve(Emulator(chosen), port) as uris, suppress(KeyboardInterrupt):
        radios = [
            {"name": r.name, "board": r.board, "uri": uris[r.name]} for r in chosen.all_radios
        ]
        if as_json:
            print(json.dumps({"radios": radios}))
        else:
            rows = [list(radio.values()) for radio in radios]
            print_table("Emulated radios", ["radio", "board", "uri"], rows)
        sys.stdout.flush()
        print("Serving until Ctrl-C.", file=sys.stderr, flush=True)
        while True:
            time.sleep(3600)
