"""What a run does with stored calibration records: which apply, and what each changes.

Power and compression set its levels, and reciprocity its downlink. Offsets and noise floors are
cheap to measure and do not keep, so a run measures them anyway and only compares.
"""

import hashlib
import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime

import numpy as np

from testbed.bench.schema import Bench
from testbed.control.gain_control import Levels
from testbed.control.rig import Rig
from testbed.errors import InputError
from testbed.model.arrays import db
from testbed.model.calibration import (
    KINDS,
    CalibrationRecord,
    CalibrationUse,
    CompressionValues,
    ConverterValues,
    Device,
    NoiseValues,
    OscillatorValues,
    PowerValues,
    ReciprocityValues,
    beta_error_percent,
    interpolate,
)
from testbed.model.devices import STANDARD_FILTER, FilterGain, RadioInfo
from testbed.model.network import Sounding
from testbed.records.calibration import read_records

Valid = dict[str, list[CalibrationRecord]]  # by radio

DAY_S = 86400.0
# Another board can be given the same address, and nothing would show it.
_DAYS_WITHOUT_SERIAL = 7.0
_FAULTS_OF_THE_AIR = {
    "delay_spread_ns",
    "doppler_hz",
    "moving_path_db",
    "moving_path_hz",
    "wifi_beacon_db",
    "wifi_traffic_db",
    "wifi_traffic_duty",
    "wifi_spread_db",
    "transfer_time",
    "interferer_db",
    "interferer_duty",
    "drop_probability",
}
_FOR_RECIPROCITY = {"receive", "transmit", "reciprocity"}
_SAME_GAIN_DB = 0.1


def apply_records(rig: Rig, earlier: CalibrationUse | None = None) -> CalibrationUse:
    """Put the valid records in force, and return which they are.

    A resumed run gives its `earlier` account, and keeps to the records that it began with.
    """
    bench, now_s = rig.bench, earlier.time_s if earlier else time.time()
    records, problems = (list(earlier.records.values()), []) if earlier else _stored(bench)
    valid, refusals = select(bench, identify(bench, rig.nodes.info), records, _wanted(bench), now_s)
    refusals += _fit_to_filters(rig, valid, resumed=earlier is not None)
    refusals += [*_drop_partial_power(bench, valid), *_drop_partial_reciprocity(valid)]
    used = [(name, record) for name, found in valid.items() for record in found]
    if earlier and len(used) != len(records):
        raise InputError(
            "this run began with calibration records that do not fit the radios that are here "
            f"now. Put those back, or start a new run. {' '.join(refusals[:2])}"
        )
    rig.calibration = {(r.kind, name): r for name, r in used if r.port is None}
    set_transmit_limits(rig, valid)
    return earlier or CalibrationUse(
        used=[_describe(name, record) for name, record in used],
        ignored=problems + refusals,
        time_s=now_s,
        records={record.file_name: record for _, record in used},
    )


def set_transmit_limits(rig: Rig, valid: Mapping[str, Sequence[CalibrationRecord]]) -> None:
    """Give the gain control each radio's power offsets and compression point, from `valid`.

    Work in nominal dBm must not pass a ceiling in true ones either. So where `valid` has no power
    readings, any that are stored still lower the ceilings, whichever filter they were taken with.
    """
    bench, readings = rig.bench, {}
    if not any(record.kind == "power" for records in valid.values() for record in records):
        devices = identify(bench, rig.nodes.info)
        readings = select(bench, devices, _stored(bench)[0], {"power"}, time.time())[0]
    for radio in bench.all_radios:
        offset_db, compression_dbfs = np.zeros(radio.channels), math.inf
        for record in valid.get(radio.name, ()):
            if isinstance(record.values, PowerValues) and record.port:
                offset_db[record.port - 1] = record.values.offset_db
            elif isinstance(record.values, CompressionValues):
                compression_dbfs = record.values.start_dbfs
        fir = rig.gains[radio.name].filter
        read = [_upgraded(record, fir).values for record in readings.get(radio.name, ())]
        over_db = max([0.0, *(each.offset_db for each in read if isinstance(each, PowerValues))])
        rig.gains.calibrate(radio.name, offset_db, compression_dbfs, over_db)


def identify(bench: Bench, info: Mapping[str, RadioInfo]) -> dict[str, Device]:
    """Return what tells each of the bench's radios from any other."""
    serials = Counter(each.serial for each in info.values())
    simulation, faults = bench.simulation, ""
    if bench.radios != "hardware":
        own = simulation.faults.model_dump_json(exclude=_FAULTS_OF_THE_AIR, exclude_none=True)
        faults = hashlib.sha256(f"{simulation.impairments}{own}".encode()).hexdigest()[:12]
    devices = {}
    for radio in bench.all_radios:
        found = info[radio.name]
        unique = found.serial.strip() and serials[found.serial] == 1
        devices[radio.name] = Device(
            radios=found.radio_kind(bench.radios),
            board=found.board,
            channels=found.channels,
            serial=found.serial,
            address=""
            if unique
            else " ".join(filter(None, (radio.name, radio.endpoint, radio.uri))),
            faults=faults,
        )
    return devices


def _tuning(bench: Bench) -> tuple[float, float, float]:
    return bench.rf.carrier_hz, bench.plan.sample_rate_hz, bench.rf.symbol_rate_hz


def select(
    bench: Bench,
    devices: Mapping[str, Device],
    records: Sequence[CalibrationRecord],
    kinds: Collection[str],
    now_s: float,
) -> tuple[Valid, list[str]]:
    """Return the valid ones of these records (oldest first), and a line for each refusal."""
    valid: Valid = {name: [] for name in devices}
    refused: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for name, device in devices.items():
        nearest: dict[tuple[str, int | None], CalibrationRecord] = {}
        ranked = sorted(records, key=lambda r: (r.device == device, r.tuning == _tuning(bench)))
        for record in ranked:
            if record.kind in kinds and (record.device == device or record.radio == name):
                nearest[record.kind, record.port] = record
        for record in nearest.values():
            if reason := _objection(bench, device, record, now_s):
                refused[name, reason].append(record.label)
            else:
                valid[name].append(record)
    return valid, [_refusal(name, labels, reason) for (name, reason), labels in refused.items()]


def _refusal(name: str, labels: Iterable[str], reason: str) -> str:
    return f'the calibration of radio "{name}" ({", ".join(sorted(labels))}) is ignored: {reason}.'


def _objection(bench: Bench, device: Device, record: CalibrationRecord, now_s: float) -> str | None:
    was = record.device
    if was.radios != device.radios:
        return f"it belongs to another radio, which was {was.radios} and not {device.radios}"
    if was.serial != device.serial or was.address != device.address:
        return f"it belongs to another radio, {was.address or f'serial {was.serial}'}"
    if was.faults != device.faults:
        return "it belongs to another radio, simulated with other impairments"
    if was != device:
        return f"it belongs to another radio, a {was.board} with {was.channels} channels in use"
    if record.tuning != _tuning(bench):
        carrier, rate, symbols = (f"{value / 1e6:.9g}" for value in record.tuning)
        return f"it is for another frequency or rate, {carrier} MHz at {symbols} of {rate} MS/s"
    if not record.passed:
        return "it failed its check"
    days, most = (now_s - record.time_s) / DAY_S, record.plan["valid_days"]
    if days > (min(most, _DAYS_WITHOUT_SERIAL) if device.address else most):
        return f"it is stale, {days:.0f} days old"
    return "it is stale, or a clock is wrong: its date is yet to come" if days < -1 else None


def _fit_to_filters(rig: Rig, valid: Valid, *, resumed: bool) -> Iterator[str]:
    """Drop the records that may be another filter's, and bring the rest to the present format.

    A resumed run keeps those of format 1, so that all its rounds share one scale.
    """
    for name, records in valid.items():
        fir = rig.gains[name].filter
        reasons = [None if resumed and not r.filter else _filter_objection(r, fir) for r in records]
        for reason in dict.fromkeys(filter(None, reasons)):
            refused = [r.label for r, why in zip(records, reasons, strict=True) if why == reason]
            yield _refusal(name, refused, reason)
        records[:] = [_upgraded(r, fir) for r, why in zip(records, reasons, strict=True) if not why]


def _filter_objection(record: CalibrationRecord, fir: FilterGain) -> str | None:
    if isinstance(record.values, OscillatorValues):
        return None
    if was := record.filter:
        same = was.name == fir.name and abs(was.tx_db - fir.tx_db) < _SAME_GAIN_DB
        return None if same else "it is for another filter. Calibrate again"
    if fir.name not in ("", STANDARD_FILTER):
        return "it does not say which filter it is for. Calibrate again"
    if isinstance(record.values, PowerValues) and record.device.radios == "hardware":
        offset_db = record.values.offset_db
        if abs(fir.tx_db) > _SAME_GAIN_DB and abs(offset_db - fir.tx_db) > abs(offset_db):
            return "it names no filter, and lacks the standard one's loss. Calibrate again"
    return None


def _upgraded(record: CalibrationRecord, fir: FilterGain) -> CalibrationRecord:
    """Take the filter's gain out of a record of format 1, since the levels now count it.

    Only real radios had it in their readings: the first release's emulator gave filters no gain.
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


def _stored(bench: Bench) -> tuple[list[CalibrationRecord], list[str]]:
    return read_records(bench.calibration) if bench.calibration else ([], [])


def _wanted(bench: Bench) -> set[str]:
    if bench.experiment.method == "distributed":  # its stations keep their channels to themselves
        return {"power", "compression"}
    kinds = set(KINDS) - {"quadrature"}  # whose result is in the chip
    return kinds - (set() if bench.experiment.downlink == "reciprocal" else _FOR_RECIPROCITY)


def _describe(name: str, record: CalibrationRecord) -> str:
    day = datetime.fromtimestamp(record.time_s, UTC).date()
    by_address = ", matched by address for want of a serial" * bool(record.device.address)
    return f'{record.label} of radio "{name}", {day}{by_address}: {record.file_name}'


def _drop(valid: Valid, kinds: set[str]) -> bool:
    before = sum(map(len, valid.values()))
    for records in valid.values():
        records[:] = [record for record in records if record.kind not in kinds]
    return sum(map(len, valid.values())) < before


def _drop_partial_power(bench: Bench, valid: Valid) -> Iterator[str]:
    """A sum of calibrated and nominal powers would be neither."""
    missing = [
        f"{radio.name}:{port}"
        for radio in bench.all_radios
        for port in range(1, radio.channels + 1)
        if not any(record.port == port for record in valid[radio.name])
    ]
    if missing and _drop(valid, {"power"}):
        yield (
            "the power meter's readings are ignored, and powers stay nominal, until every port "
            f"has one. Still to do: {', '.join(missing[:8])}{', …' * (len(missing) > 8)}."
        )


def _drop_partial_reciprocity(valid: Valid) -> Iterator[str]:
    """Ratios are relative to one another, so they only hold among radios measured together."""
    origins = {
        next((record.calibration for record in records if record.kind == "reciprocity"), None)
        for records in valid.values()
    }
    if len(origins) > 1:
        yield "the reciprocity records are ignored: not all of these radios have one in common."
    if len(origins) > 1 or origins == {None}:
        _drop(valid, _FOR_RECIPROCITY)


def disagreements(
    rig: Rig, levels: Mapping[str, Levels], soundings: Iterable[Sounding]
) -> list[str]:
    """Say where the run's own measurements are far from a record, at the soundings' `levels`."""
    floors = {name: power for each in soundings for name, power in each.noise.power.items()}
    notes = []
    for (_, name), record in rig.calibration.items():
        values, note = record.values, None
        if isinstance(values, OscillatorValues):
            note = _offset_note(rig, name, record, values)
        elif isinstance(values, ConverterValues):
            note = _beta_note(rig.bench, name, record, values)
        elif isinstance(values, NoiseValues) and name in floors and not rig.background.adds_noise:
            gain_db = levels[name].rx_gain_db
            stored_dbfs = interpolate(gain_db, values.setting_db, values.noise_dbfs)
            rise_db = max(db(floors[name]) - stored_dbfs, key=abs)
            if abs(rise_db) > record.plan["note_db"]:
                note = f"its noise floor is {rise_db:+.1f} dB from its record. Look for an "
                note += "interferer or a loose cable"
        notes += [f'radio "{name}": {note}.'] if note else []
    return notes


def _offset_note(
    rig: Rig, name: str, record: CalibrationRecord, values: OscillatorValues
) -> str | None:
    # The reference may have another name by now, or be gone.
    for (kind, other), theirs in rig.calibration.items():
        together = (kind, theirs.calibration) == (record.kind, record.calibration)
        if together and theirs.radio == values.reference:
            moved_ppm = rig.offsets_ppm[name] - rig.offsets_ppm[other] - values.offset_ppm
            if abs(moved_ppm) > record.plan["note_ppm"]:
                return (
                    f'its offset from "{other}" is {moved_ppm:+.1f} ppm from its record. One of '
                    "the two is warming up, has another clock, or is another board"
                )
    return None


def _beta_note(
    bench: Bench, name: str, record: CalibrationRecord, values: ConverterValues
) -> str | None:
    converter = bench.converter(bench.radio(name))
    if converter.quantizer != values.quantizer or converter.bits not in values.bits:
        return None
    betas = [values.adc_beta[values.bits.index(converter.bits)]]
    betas += [values.dac.beta] * (converter.bits == values.dac.bits)
    beta = max(betas, key=lambda each: abs(each - converter.beta))
    if abs(beta_error_percent(beta, converter.beta)) <= record.plan["note_percent"]:
        return None
    return f"its record has β = {beta:.4g}, where the solver assumes {converter.beta:.4g}"
