"""Sending one direction's weights over the air, and reading the SINR that arrives."""

import math
from contextlib import suppress

import numpy as np

from testbed.analysis.channel import Noise
from testbed.analysis.planning import Beams
from testbed.analysis.sinr import Reading, read_step
from testbed.bench.schema import Bench
from testbed.bench.topology import link_name, listeners
from testbed.control.rig import Rig, Transmission
from testbed.control.sync import PilotNotFound, correct_offsets, synchronise
from testbed.dsp.chain import Weights
from testbed.dsp.waveform import Waveforms
from testbed.errors import RadioError
from testbed.model.arrays import Complex, Real, from_db
from testbed.records.steps import Step

_STANDARD_ERROR_DB = 0.045
_SYMBOLS = (16384, 131072)
_TRIES = 8


def measurement_symbols(bench: Bench, target_db: Real) -> int:
    """The variance of log SINR is (1 + 2 / SINR) / symbols, so low targets take longer."""
    needed = (1 + 2 / from_db(target_db.min())) * (10 / math.log(10) / _STANDARD_ERROR_DB) ** 2
    return bench.experiment.symbols or int(np.clip(2 ** math.ceil(math.log2(needed)), *_SYMBOLS))


def power_margin_db(bench: Bench) -> float:
    """How far one period's power can lie over its nominal value: four standard deviations."""
    return 4 * 10 / math.log(10) / math.sqrt(bench.experiment.symbols or _SYMBOLS[0])


def data_weights(rig: Rig, beams: Beams, noise: Noise, label: str) -> dict[str, Weights]:
    """`label` picks the waveforms, so that no two rounds share their chance correlations."""
    bench = rig.bench
    period = measurement_symbols(bench, beams.target_db)
    seeds = np.reshape(rig.seeds(label, len(bench.users)), beams.power_mw.shape).tolist()
    sending = {}
    for index, cell in enumerate(bench.cells):
        station = cell.station.name
        if beams.direction == "downlink":
            waveforms = Waveforms(tuple(seeds[index]), period)
            sending[station] = Transmission(waveforms, beams.beams[index].conj())
            continue
        for user, seed, power_mw in zip(
            cell.users, seeds[index], beams.power_mw[index], strict=True
        ):
            amplitude = np.full((1, 1), np.sqrt(power_mw), complex)
            sending[user.name] = Transmission(Waveforms((seed,), period), amplitude)
    combiners = whitened(bench, beams.beams, noise) if beams.direction == "uplink" else None
    return rig.weights(sending, quantized=True, combiners=combiners)


def whitened(bench: Bench, combiners: Complex, noise: Noise) -> dict[str, Complex]:
    """Combiners for unit noise, as each station applies them to its own samples."""
    return {
        station.name: beams / np.sqrt(noise.power[station.name])[:, None]
        for station, beams in zip(bench.stations, combiners, strict=True)
    }


def measure(rig: Rig, beams: Beams, noise: Noise, number: int) -> tuple[Step, list[Reading]]:
    """Round `number`'s measurement. After a pause the crystals may have drifted out of reach."""
    step, readings = _unbroken(rig, beams, noise, number)
    if any(reading.sinr is None and not reading.clipped for reading in readings):
        with suppress(PilotNotFound):
            synchronise(rig)
            return _unbroken(rig, beams, noise, number)
    return step, readings


def _unbroken(rig: Rig, beams: Beams, noise: Noise, number: int) -> tuple[Step, list[Reading]]:
    """A capture with a gap in it is taken again."""
    bench, direction = rig.bench, beams.direction
    weights = data_weights(rig, beams, noise, f"data/{number}/{direction}")
    names = [radio.name for radio in listeners(bench, direction)]
    period = measurement_symbols(bench, beams.target_db)
    keep = (number - 1) % bench.recording.every == 0
    for _ in range(_TRIES):
        step = rig.step(direction, weights, names, period, keep=keep, words=True)
        readings = read_step(bench, direction, step)
        broken = [reading for reading in readings if reading.sinr and reading.sinr.gap]
        if not broken:
            correct_offsets(rig, [reading.link for reading in readings if reading.link])
            return step, readings
    raise RadioError(
        f"link {link_name(broken[0].sender, broken[0].listener)}: {_TRIES} captures in a row had "
        "samples missing. Lower the sample rate or experiment.symbols, or put fewer radios on "
        "one USB host."
    )
