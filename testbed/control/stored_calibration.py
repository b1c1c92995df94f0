"""What a run does with stored calibration records: which of them apply, and what each changes.

The power and compression records set a run's levels, and the reciprocity records give its downlink.
Crystal offsets and noise floors drift and are cheap to measure, so a run measures them anyway, and
only compares them with their records.
"""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial

import numpy as np

from testbed._text import abridged
from testbed.analysis.link import by_station
from testbed.bench.schema import Setup
from testbed.bench.trial import ResolvedTrial
from testbed.compat.files import (
    SAME_GAIN_DB,
    unnamed_filter_objection,
    with_radio_kind,
    without_filter_gain,
)
from testbed.control.gain_control import Levels
from testbed.control.rig import Rig
from testbed.dsp.converters import Converter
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
    beta_error_percent,
    interpolate,
)
from testbed.model.devices import FilterGain, RadioInfo
from testbed.model.network import ChannelState
from testbed.records.calibration import read_records
from testbed.records.tables import grouped

ValidRecords = dict[str, list[CalibrationRecord]]  # by radio

DAY_S = 86400.0
# A record that is matched by address expires early, since another board can take that address.
_DAYS_WITHOUT_SERIAL = 7.0
# These impairments belong to the simulated air, so they do not make a simulated radio another one.
_AIR_IMPAIRMENTS = {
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
_RECIPROCITY_KINDS = {"receive", "transmit", "reciprocity"}


def apply_records(
    rig: Rig, trial: ResolvedTrial, earlier: CalibrationUse | None = None
) -> CalibrationUse:
    """Put the valid records in force, and return which were used and which were ignored.

    A resumed run passes what this returned `earlier`, and keeps the records that it began with.
    """
    setup, now_s = rig.setup, earlier.time_s if earlier else time.time()
    records, problems = (list(earlier.records.values()), []) if earlier else _read_stored(setup)
    devices = identify(setup, rig.nodes.info)
    valid, refusals = select(setup, devices, records, _usable_kinds(setup, trial), now_s)
    refusals += _drop_other_filters(rig, valid, resumed=earlier is not None)
    refusals += [*_drop_partial_power(setup, valid), *_drop_partial_reciprocity(valid)]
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

    A run in nominal dBm must not exceed its ceilings in true dBm either. So if `valid` has no power
    readings, any stored readings still lower the ceilings, whichever filter they were taken with.
    """
    setup, readings = rig.setup, {}
    if not any(record.kind == "power" for records in valid.values() for record in records):
        devices = identify(setup, rig.nodes.info)
        readings = select(setup, devices, _read_stored(setup)[0], {"power"}, time.time())[0]
    for radio in setup.all_radios:
        offset_db, compression_dbfs = np.zeros(radio.channels), math.inf
        for record in valid.get(radio.name, ()):
            if isinstance(record.values, PowerValues) and record.port:
                offset_db[record.port - 1] = record.values.offset_db
            elif isinstance(record.values, CompressionValues):
                compression_dbfs = record.values.start_dbfs
        fir = rig.gains[radio.name].filter
        read = [without_filter_gain(record, fir).values for record in readings.get(radio.name, ())]
        over_db = max([0.0, *(each.offset_db for each in read if isinstance(each, PowerValues))])
        rig.gains.calibrate(radio.name, offset_db, compression_dbfs, over_db)


def identify(setup: Setup, info: Mapping[str, RadioInfo]) -> dict[str, Device]:
    """Return the identity of each of the bench's radios, which its records have to match."""
    serials = Counter(each.serial for each in info.values())
    simulation, faults = setup.simulation, ""
    if setup.radios != "hardware":
        own = simulation.faults.model_dump_json(exclude=_AIR_IMPAIRMENTS, exclude_none=True)
        faults = hashlib.sha256(f"{simulation.impairments}{own}".encode()).hexdigest()[:12]
    devices = {}
    for radio in setup.all_radios:
        found = info[radio.name]
        has_own_serial = found.serial.strip() and serials[found.serial] == 1
        address = " ".join(filter(None, (radio.name, radio.endpoint, radio.uri)))
        devices[radio.name] = Device(
            radios=found.radio_kind(setup.radios),
            board=found.board,
            channels=found.channels,
            serial=found.serial,
            address="" if has_own_serial else address,
            faults=faults,
        )
    return devices


def _tuning(setup: Setup) -> tuple[float, float, float]:
    return setup.rf.carrier_hz, setup.plan.sample_rate_hz, setup.rf.symbol_rate_hz


def select(
    setup: Setup,
    devices: Mapping[str, Device],
    records: Sequence[CalibrationRecord],
    kinds: Collection[str],
    now_s: float,
) -> tuple[ValidRecords, list[str]]:
    """Return each radio's valid records, and a line for each refusal. `records` are oldest first.

    Only the best match of each kind and port is judged: same device, then same tuning, then newest.
    """
    valid, refusals = {}, []
    records = [with_radio_kind(record, devices.values()) for record in records]
    for name, device in devices.items():
        best: dict[tuple[str, int | None], CalibrationRecord] = {}
        ranked = sorted(records, key=lambda r: (r.device == device, r.tuning == _tuning(setup)))
        for record in ranked:
            if record.kind in kinds and (record.device == device or record.radio == name):
                best[record.kind, record.port] = record
        valid[name], refused = _sift(name, best.values(), partial(_objection, setup, device, now_s))
        refusals += refused
    return valid, refusals


def _sift(
    name: str,
    records: Iterable[CalibrationRecord],
    objection: Callable[[CalibrationRecord], str | None],
) -> tuple[list[CalibrationRecord], list[str]]:
    """Return a radio's records that meet no objection, and a line for each objection."""
    by_reason = grouped(records, objection)
    accepted, refusals = by_reason.pop(None, []), []
    for reason, refused in by_reason.items():
        labels = ", ".join(sorted(record.label for record in refused))
        refusals.append(f'the calibration of radio "{name}" ({labels}) is ignored: {reason}.')
    return accepted, refusals


def _objection(setup: Setup, device: Device, now_s: float, record: CalibrationRecord) -> str | None:
    """Return why a record does not hold for this device at this time, or None if it does."""
    was = record.device
    if was.radios != device.radios:
        return f"it belongs to another radio, which was {was.radios} and not {device.radios}"
    if was.serial != device.serial or was.address != device.address:
        return f"it belongs to another radio, {was.address or f'serial {was.serial}'}"
    if was.faults != device.faults:
        return "it belongs to another radio, simulated with other impairments"
    if was != device:
        return f"it belongs to another radio, a {was.board} with {was.channels} channels in use"
    if record.tuning != _tuning(setup):
        carrier, rate, symbols = (f"{value / 1e6:.9g}" for value in record.tuning)
        return f"it is for another frequency or rate, {carrier} MHz at {symbols} of {rate} MS/s"
    if not record.passed:
        return "it failed its check"
    days, valid_days = (now_s - record.time_s) / DAY_S, record.plan["valid_days"]
    if days > (min(valid_days, _DAYS_WITHOUT_SERIAL) if device.address else valid_days):
        return f"it is stale, {days:.0f} days old"
    return "it is stale, or a clock is wrong: its date is yet to come" if days < -1 else None


def _drop_other_filters(rig: Rig, valid: ValidRecords, *, resumed: bool) -> Iterator[str]:
    """Drop the records that may be for another filter, and yield a line for each refusal."""
    for name, records in valid.items():
        fir = rig.gains[name].filter
        accepted, refusals = _sift(name, records, partial(_filter_objection, fir, resumed=resumed))
        records[:] = [without_filter_gain(record, fir) for record in accepted]
        yield from refusals


def _filter_objection(fir: FilterGain, record: CalibrationRecord, *, resumed: bool) -> str | None:
    if (was := record.filter) is None:
        return unnamed_filter_objection(record, fir, resumed=resumed)
    same = was.name == fir.name and abs(was.tx_db - fir.tx_db) < SAME_GAIN_DB
    if same or isinstance(record.values, OscillatorValues):
        return None
    return "it is for another filter. Calibrate again"


def _read_stored(setup: Setup) -> tuple[list[CalibrationRecord], list[str]]:
    return read_records(setup.calibration) if setup.calibration else ([], [])


def _usable_kinds(setup: Setup, trial: ResolvedTrial) -> set[str]:
    """Return the kinds of record that a run can use."""
    if trial.distributed:  # its stations keep their channels to themselves
        return {"power", "compression"}
    kinds = set(KINDS) - {"quadrature"}  # that result is held in the chip
    return kinds if setup.experiment.downlink == "reciprocal" else kinds - _RECIPROCITY_KINDS


def _describe(name: str, record: CalibrationRecord) -> str:
    day = datetime.fromtimestamp(record.time_s, UTC).date()
    by_address = ", matched by address for want of a serial" if record.device.address else ""
    return f'{record.label} of radio "{name}", {day}{by_address}: {record.file_name}'


def _drop_kinds(valid: ValidRecords, kinds: set[str]) -> bool:
    """Remove the records of these kinds, and return whether there were any."""
    before = sum(map(len, valid.values()))
    for records in valid.values():
        records[:] = [record for record in records if record.kind not in kinds]
    return sum(map(len, valid.values())) < before


def _drop_partial_power(setup: Setup, valid: ValidRecords) -> Iterator[str]:
    """Drop the power records unless every port has one, since totals would mix their units."""
    missing = [
        f"{radio.name}:{port}"
        for radio in setup.all_radios
        for port in range(1, radio.channels + 1)
        if not any(record.port == port for record in valid[radio.name])
    ]
    if missing and _drop_kinds(valid, {"power"}):
        yield (
            "the power meter's readings are ignored, and powers stay nominal, until every port "
            f"has one. Still to do: {abridged(missing, 8)}."
        )


def _drop_partial_reciprocity(valid: ValidRecords) -> Iterator[str]:
    """Drop the reciprocity records unless one calibration gave all, since ratios are relative."""
    origins = {
        next((record.calibration for record in records if record.kind == "reciprocity"), None)
        for records in valid.values()
    }
    if len(origins) > 1:
        yield "the reciprocity records are ignored: not all of these radios have one in common."
    if len(origins) > 1 or origins == {None}:
        _drop_kinds(valid, _RECIPROCITY_KINDS)


def disagreements(
    rig: Rig, trial: ResolvedTrial, levels: Mapping[str, Levels], channels: Iterable[ChannelState]
) -> list[str]:
    """Return notes where the run's measurements, taken at `levels`, are far from their records."""
    floors = {name: power for each in channels for name, power in each.noise.power.items()}
    notes, adcs = [], by_station(rig.setup, trial.converters("uplink"))
    for (_, name), record in rig.calibration.items():
        values, note = record.values, None
        if isinstance(values, OscillatorValues):
            note = _offset_note(rig, name, record, values)
        elif isinstance(values, ConverterValues):
            note = _beta_note(adcs.get(name, Converter()), record, values)
        elif isinstance(values, NoiseValues) and name in floors and not rig.background.adds_noise:
            gain_db = levels[name].rx_gain_db
            stored_dbfs = interpolate(gain_db, values.setting_db, values.noise_dbfs)
            rise_db = max(db(floors[name]) - stored_dbfs, key=abs)
            if abs(rise_db) > record.plan["note_db"]:
                note = (
                    f"its noise floor is {rise_db:+.1f} dB from its record. Look for an "
                    "interferer or a loose cable"
                )
        if note:
            notes.append(f'radio "{name}": {note}.')
    return notes


def _offset_note(
    rig: Rig, name: str, record: CalibrationRecord, values: OscillatorValues
) -> str | None:
    # The reference radio may have another name by now, or may have left the bench.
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
    converter: Converter, record: CalibrationRecord, values: ConverterValues
) -> str | None:
    if converter.quantizer != values.quantizer or converter.bits not in values.bits:
        return None
    betas = [values.adc_beta[values.bits.index(converter.bits)]]
    if converter.bits == values.dac.bits:
        betas.append(values.dac.beta)
    beta = max(betas, key=lambda each: abs(each - converter.beta))
    if abs(beta_error_percent(beta, converter.beta)) <= record.plan["note_percent"]:
        return None
    return f"its record has β = {beta:.4g}, where the solver assumes {converter.beta:.4g}"
