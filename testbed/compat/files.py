"""What earlier releases stored, brought to today's meaning."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from testbed.bench.override import override
from testbed.bench.schema import Bench
from testbed.dsp.chain import Weights
from testbed.dsp.ofdm import Frame
from testbed.model.calibration import (
    CalibrationRecord,
    Device,
    OscillatorValues,
    PowerValues,
    ReciprocityValues,
)
from testbed.model.devices import STANDARD_FILTER, FilterGain
from testbed.model.results import CalibrationResult, RoundResult, RunResult
from testbed.radio.ad936x.filters import assumed_gain
from testbed.radio.registry import AD936X

SAME_GAIN_DB = 0.1  # filters whose gains differ by less count as the same
_ANY_PARTIAL = "functools:partial"  # what some stored runs call every `functools.partial`


def with_radio_kind(record: CalibrationRecord, devices: Iterable[Device]) -> CalibrationRecord:
    """Return a calibration record that says whether its radio was real.

    Format 1 calls any radio with an address hardware. If that very radio is here and is an
    emulator's, then it was an emulator's when the record was made.
    """
    if record.filter or record.device.radios != "hardware":
        return record
    for device in devices:
        if device.model_copy(update={"radios": "hardware"}) == record.device:
            return record.model_copy(update={"device": device})
    return record


def unnamed_filter_objection(
    record: CalibrationRecord, fir: FilterGain, *, resumed: bool
) -> str | None:
    """Return why a record of format 1, which names no filter, may be for another filter.

    A `resumed` run keeps such a record, so that all its rounds share one power scale.
    """
    if resumed or isinstance(record.values, OscillatorValues):
        return None
    if fir.name not in ("", STANDARD_FILTER):
        return "it does not say which filter it is for. Calibrate again"
    if isinstance(record.values, PowerValues) and record.device.radios == "hardware":
        offset_db = record.values.offset_db
        if abs(fir.tx_db) > SAME_GAIN_DB and abs(offset_db - fir.tx_db) > abs(offset_db):
            return "it names no filter, and lacks the standard one's loss. Calibrate again"
    return None


def without_filter_gain(record: CalibrationRecord, fir: FilterGain) -> CalibrationRecord:
    """Take the filter's gain out of a record of format 1, since a run's levels count it already.

    Only real radios have it in their readings: the emulator of that time gave filters no gain.
    """
    values = record.values
    if record.filter or record.device.radios != "hardware":
        return record
    if isinstance(values, PowerValues):
        nominal_dbm = [dbm + fir.tx_db for dbm in values.nominal_dbm]
        offsets = {key: offset_db - fir.tx_db for key, offset_db in values.check.items()}
        changes = {"offset_db": values.offset_db - fir.tx_db, "check": offsets}
        values = values.model_copy(update={**changes, "nominal_dbm": nominal_dbm})
    elif isinstance(values, ReciprocityValues):
        gain_db = [each - fir.tx_db + fir.rx_db for each in values.gain_db]
        values = values.model_copy(update={"gain_db": gain_db})
    return record.model_copy(update={"filter": fir, "values": values})


def uncounted_filter_notes(result: RunResult | CalibrationResult, bench: Bench) -> list[str]:
    """Return a note on any rounds whose stated powers leave out the gain of real filters."""
    nominal = isinstance(result, RunResult) and result.power_units == "nominal"
    if not nominal or result.radio_kind != "hardware":
        return []
    real = {name for name, device in result.devices.items() if device.firmware}
    radios = [r for r in bench.all_radios if r.name in real and r.profile.driver == AD936X]
    old = [r.round for r in result.rounds if not any(each.filter for each in r.levels.values())]
    own_filter = any(radio.filter for radio in radios)
    if not (old and radios and (own_filter or assumed_gain(None, bench.plan).tx_db)):
        return []
    error = "are off by that gain" if own_filter else "are 6.02 dB too high"
    return [
        f"up to round {old[-1]}, an earlier version left out the FIR filter's gain, so the powers "
        f"stated {error}. SINR does not depend on this."
    ]


def with_unnamed_partials(asked: Bench, stored: Bench) -> Bench:
    """Return `asked` with its `functools.partial`s under the names that `stored` has for them."""
    if _ANY_PARTIAL not in (stored.experiment.method, *stored.experiment.compare):
        return asked
    given = asked.experiment.method, *asked.experiment.compare
    method, *compare = (_ANY_PARTIAL if name.endswith(")") else name for name in given)
    return override(asked, method=method, compare=compare)


def payload_size(folder: Path, record: RoundResult) -> int:
    """Return the size of the file that a round sent, or 0. Older rounds only kept what arrived."""
    stated = (user.payload_bytes or 0 for user in record.uplink.users)
    received = folder.glob(f"payload/{record.round:06d}-*")
    return max(stated) or max((file.stat().st_size for file in received), default=0)


def bytes_sent(bench: Bench, uplink_steps: Iterable[Mapping[str, Weights]]) -> bytes:
    """Return what a round's frames carried, for a run that stored no checksum of its payload.

    The payload comes first, and filler bits follow it.
    """
    parts = []
    for weights in uplink_steps:
        sent = weights[bench.users[0].name]
        assert sent.waveforms and sent.samples is not None and bench.modulation
        period, seed = sent.waveforms.period, sent.waveforms.seeds[0]
        frame = Frame(bench.modulation, period, bench.plan.band.occupancy, seed)
        bits = frame.decode(frame.elements_sent(sent.samples[0]))
        parts.append(np.packbits(bits)[: frame.capacity // 8].tobytes())
    return b"".join(parts)
