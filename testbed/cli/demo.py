"""`testbed demo`."""

from testbed.cli import options
from testbed.cli.run import run_and_show


def command(
    bits: options.Bits = None,
    target_db: options.Target = None,
    quantizer: options.Quantizer = None,
    method: options.Method = None,
    ignore_quantization: options.IgnoreQuantization = False,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    radios: options.Radios = None,
    impairments: options.Impairments = None,
    channel: options.Channel = None,
    out: options.Out = None,
    resume: options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Run the built-in lab bench on simulated radios, with a report."""
    run_and_show(
        "lab",
        out,
        as_json,
        resume=resume,
        channel=channel,
        bits=None if bits is None else options.parse_bits(bits),
        target_db=None if target_db is None else options.parse_target(target_db),
        quantizer=quantizer,
        method=method,
        ignore_quantization=ignore_quantization or None,
        rounds=rounds,
        seed=seed,
        radios=radios,
        impairments=impairments,
    )
