"""Sounding one direction: the noise, then each sender's pilots in turn.

One sender at a time costs more captures, but a weak link is then never buried under a strong
one's quantisation noise.
"""

from testbed.analysis.channel import Heard, Noise, Sounding, assemble, estimate_noise, hear
from testbed.bench.topology import link_name, listeners, partners, senders
from testbed.control.ranging import relieve
from testbed.control.rig import Rig
from testbed.control.sync import (
    PilotNotFound,
    correct_offsets,
    pilot_not_found,
    synchronise,
)
from testbed.errors import RadioError
from testbed.model.topology import Direction

_NOISE_SYMBOLS = 32768
_TRIES = 8


class _Clipped(Exception):
    """The gains have to change, and all that was measured under them is void."""


def sound(rig: Rig, direction: Direction) -> Sounding:
    """Needs offsets and levels that are already set."""
    bench, synchronised = rig.bench, False
    while True:
        try:
            noise = measure_noise(rig, direction)
            heard = [
                _hear_sender(rig, direction, radio.name, noise)
                for radio in senders(bench, direction)
            ]
        except _Clipped as clipped:
            relieve(rig, clipped.args)
            continue
        except PilotNotFound:
            if synchronised:
                raise
            synchronise(rig)  # the crystals may have drifted out of reach
            synchronised = True
            continue
        correct_offsets(rig, [link for pilots in heard for link in pilots.offsets])
        return assemble(bench, direction, noise, heard)


def measure_noise(rig: Rig, direction: Direction) -> Noise:
    """With every radio muted, at the gains that are held, and ahead of the b-bit ADCs."""
    names = [radio.name for radio in listeners(rig.bench, direction)]
    period = min(rig.bench.experiment.symbols or _NOISE_SYMBOLS, _NOISE_SYMBOLS)
    noise = estimate_noise(rig.step(f"{direction}-noise", rig.weights({}), names, period))
    for name, power in noise.power.items():
        if not power.all():
            raise RadioError(
                f'radio "{name}": antenna {power.argmin()} delivers constant samples, not even '
                "noise. Power-cycle the radio, and check it with `testbed doctor`."
            )
    return noise


def _hear_sender(rig: Rig, direction: Direction, sender: str, noise: Noise) -> Heard:
    bench, level = rig.bench, rig.levels[sender]
    names, own = [radio.name for radio in listeners(bench, direction)], partners(bench, sender)
    period, quantized = bench.experiment.pilot_symbols, bench.experiment.sounding == "quantized"
    weights = rig.weights(
        {sender: rig.pilots(sender, period, quantized=quantized)}, quantized=quantized
    )
    for _ in range(_TRIES):
        step = rig.step(f"{direction}-pilots", weights, names, period)
        if clipped := [name for name, capture in step.captures.items() if capture.clipped]:
            raise _Clipped(*clipped)
        heard = hear(bench, step, sender, level.full_scale_dbm, noise)
        missing = [name for name in own if name not in heard.responses]
        unsteady = [name for name, response in heard.responses.items() if not response.steady]
        if not missing and not unsteady:
            return heard
    if missing:
        raise pilot_not_found(sender, missing[0], level.pilot_dbm)
    raise RadioError(
        f"link {link_name(sender, unsteady[0])}: {_TRIES} captures in a row were broken by dropped "
        "samples or by someone else's bursts. Try another carrier, a lower sample rate, or fewer "
        "experiment.pilot_symbols."
    )
