"""`testbed demo`."""

from testbed.cli import options
from testbed.cli.run import run_and_show


def command(
    bits: options.Bits = None,
    target_db: options.Target = None,
    quantizer: options.Quantizer = None,
    method: options.Method = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    radios: options.Radios = None,
    impairments: options.Impairments = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run the built-in lab bench on simulated radios, with a report."""
    run_and_show(
        "lab",
        out,
        as_json,
        bits=None if bits is None else options.parse_bits(bits),
        target_db=None if target_db is None else options.parse_target(target_db),
        quantizer=quantizer,
        method=method,
        rounds=rounds,
        seed=seed,
        radios=radios,
        impairments=impairments,
    )
