"""The commands that set up and look after a bench's radios."""

import json
import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from testbed.cli.options import Given
from testbed.cli.output import print_answer, print_json, print_table, say
from testbed.errors import InputError

_SCHEMES = ("ip:", "usb:", "serial:", "local:")
_LOOPBACK_WIRING = (
    "Join TX to RX through a 30 dB attenuator, never a bare cable, or correct [rf] in it."
)
_PROVISIONING_STEPS = """\
Nothing was flashed. Plug in one new Pluto at a time, and for each:
  1. {ssh} < FOLDER/fw_setenv.sh
     The factory password is analog. The Pluto restarts, and keeps its other settings.
  2. Put its uri in the bench file.
Then run `testbed doctor`."""


def init(
    words: list[str] | None = None, uri: list[str] | None = None, as_json: bool = False
) -> None:
    """Write a commented bench.toml to edit: a built-in bench, or one of your own radios."""
    from testbed.bench.load import write_bench
    from testbed.bench.templates import BUILT_IN, template

    words = list(words or ())
    uris = [each for given in uri or () for each in given.split(",")]
    if uris:  # In `--uri A B`, the address B arrives among the words.
        uris += [word for word in words if word.startswith(_SCHEMES)]
        words = [word for word in words if word not in uris]
    only_a_folder = uris and len(words) == 1 and words[0] not in BUILT_IN
    name = words.pop(0) if words and not only_a_folder else None
    if len(words) > 1 or not (name or uris):
        raise InputError(
            f"give one of {', '.join(BUILT_IN)}, or --uri for each of your radios, and at most "
            "one folder."
        )
    place = Path(*words)
    if not uris:
        path = write_bench(template(str(name)), place)
        text = f"Wrote {path}. Edit it, then: testbed run {shlex.quote(str(path))}"
        return print_answer(as_json, text, bench=path)
    from testbed.tools.describe import ask_radios, bench_text

    radios = ask_radios(uris)
    path = write_bench(bench_text(radios, name), place)
    found = [
        {"uri": r.uri, "board": r.board.name, "model": r.model, "serial": r.serial} for r in radios
    ]
    if not as_json:
        print_table("Radios", list(found[0]), [list(radio.values()) for radio in found])
    wiring = _LOOPBACK_WIRING if len(radios) == 1 else "Check [rf] in it against your wiring."
    text = f"Wrote {path}. {wiring}\nThen: testbed doctor {shlex.quote(str(path))} --links"
    print_answer(as_json, text, bench=path, radios=found)


def firmware(
    bench: str, out: Path = Path("firmware"), force: bool = False, as_json: bool = False
) -> None:
    """Write each Pluto's config.txt and fw_setenv lines. It flashes nothing."""
    from testbed.bench.load import load_bench
    from testbed.bench.units import units
    from testbed.tools.firmware import SSH_COMMAND, plan_provisioning, write_provisioning

    # The radios may well have no addresses yet.
    loaded = load_bench(bench, check=False)
    plans = plan_provisioning(loaded)
    write_provisioning(plans, out, replace=force)
    others = [u.name for u in units(loaded) if u.name not in {plan.name for plan in plans}]
    rows = [[plan.name, plan.board, plan.uri, str(out / plan.folder)] for plan in plans]
    if as_json:
        keys = "name", "board", "uri", "folder"
        radios = [
            dict(zip(keys, row, strict=True), commands=plan.commands)
            for row, plan in zip(rows, plans, strict=True)
        ]
        return print_json({"format": 1, "status": "complete", "radios": radios, "skipped": others})
    if plans:
        print_table("Provisioning", ["radio", "board", "uri", "folder"], rows)
        print(_PROVISIONING_STEPS.format(ssh=SSH_COMMAND))
    if others:
        print(f"Only Plutos need provisioning, so there are no files for: {', '.join(others)}.")


def mute(
    bench: str, names: list[str] | None = None, direct: bool = False, as_json: bool = False
) -> None:
    """Silence a bench's radios, whoever is using them. A run that uses them ends."""
    from testbed.bench.load import load_bench
    from testbed.node.radios import mute_bench

    # A bench that is unsafe to run still has to be muted.
    muted = mute_bench(load_bench(bench, check=False), names or (), direct=direct)
    text = f"Muted: {', '.join(muted)}." if muted else "This bench has no real radios to mute."
    print_answer(as_json, text, status="complete", muted=muted)


def emulate(
    bench: str,
    port: int = 0,
    *,
    settings: Annotated[Given, "seed impairments"],
    channel: Path | None = None,
    as_json: bool = False,
) -> None:
    """Serve the bench's simulated radios to libiio clients on this host, until stopped."""
    from testbed.bench.load import load_bench
    from testbed.bench.override import override
    from testbed.records.channels import log_notes, read_channel_file
    from testbed.sim.iiod.emulator import Emulator
    from testbed.sim.iiod.server import serve

    loaded = load_bench(bench, check=False)
    chosen = override(loaded, radios="emulated", channel_file=channel, label=bench, **settings)
    stored = read_channel_file(channel).in_band_of(chosen) if channel else None
    if stored and (found := stored.topology) != chosen.topology:
        raise InputError(
            f"{channel}: the channel is {found.channel_shape}, a {found}, but these boards need "
            f"a {chosen.topology}. Give a bench with its cells, antennas and users."
        )
    log_notes(stored.notes if stored else ())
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
        say("Serving until Ctrl-C.")
        while True:
            time.sleep(3600)
