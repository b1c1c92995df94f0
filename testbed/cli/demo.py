"""`testbed demo`."""

from testbed.cli import options, run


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
    run.command("lab", **locals())  # each option means what it does there
