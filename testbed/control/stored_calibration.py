"""What a run does with stored records.

Power and compression set its levels, and reciprocity its downlink. Offsets and noise floors are
cheap to measure and do not keep, so a run measures them anyway and only compares.
"""

import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.bench.schema import Bench
from testbed.calibration.converters import percent
from testbed.calibration.plans import KINDS
from testbed.calibration.tables import interpolate
from testbed.control.rig import Rig
from testbed.control.selection import identify, label, select
from testbed.errors import InputError
from testbed.model.arrays import db
from testbed.model.calibration import CalibrationRecord
from testbed.model.stored import plain
from testbed.model.topology import Direction
from testbed.records.calibration import read_records

Valid = dict[str, list[CalibrationRecord]]
_FOR_RECIPROCITY = {"receive", "transmit", "reciprocity"}


def adopt(rig: Rig, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Puts the valid records in force, and returns what the run's header says of them.

    A resumed run gives its `earlier` account, and keeps to the records that it began with.
    """
    bench, now_s = rig.bench, earlier.get("time_s", 0.0) if earlier else time.time()
    records, problems = ([], []) if earlier else _stored(bench)
    if earlier:
        records = [CalibrationRecord.model_validate(r) for r in earlier.get("records", {}).values()]
    devices = identify(bench, rig.nodes.info)
    valid, refusals = select(bench, devices, records, _wanted_kinds(bench), now_s)
    refusals += [*_drop_partial_power(rig, valid), *_drop_partial_reciprocity(valid)]
    used = [(name, record) for name, found in valid.items() for record in found]
    if earlier and len(used) != len(records):
        raise InputError(
            "this run began with calibration records that do not fit the radios that are here "
            f"now. Put those back, or start a new run. {' '.join(refusals[:2])}"
        )
    for name, record in used:
        level = rig.levels[name]
        if record.port is not None:
            level.tx_offset_db[record.port - 1] = plain(record.values)["offset_db"]
            continue
        rig.calibration[record.kind, name] = record
        if record.kind == "compression":
            level.max_drive_dbfs = min(level.max_drive_dbfs, plain(record.values)["start_dbfs"])
    account = {
        "used": [_describe(name, record) for name, record in used],
        "ignored": problems + refusals,
        "time_s": now_s,
        "records": {record.file_name: record.model_dump(mode="json") for _, record in used},
    }
    metered = any(record.kind == "power" for _, record in used)
    if not metered:
        respect_readings(rig)
    return {
        "power_units": "calibrated" if metered else "nominal",
        "calibration": earlier or account,
    }


def respect_readings(rig: Rig) -> None:
    """For work in nominal dBm, which still must not pass a ceiling in true ones."""
    bench = rig.bench
    records, _ = _stored(bench)
    devices = identify(bench, rig.nodes.info)
    for name, read in select(bench, devices, records, {"power"}, time.time())[0].items():
        if (over_db := max((plain(r.values)["offset_db"] for r in read), default=0)) > 0:
            level = rig.levels[name]
            ceiling_dbm = rig.bench.ceiling_dbm(level.radio) - over_db
            level.radio = level.radio.model_copy(update={"max_power_dbm": ceiling_dbm})


def _stored(bench: Bench) -> tuple[list[CalibrationRecord], list[str]]:
    return read_records(bench.calibration) if bench.calibration else ([], [])


def _wanted_kinds(bench: Bench) -> set[str]:
    if bench.experiment.method == "distributed":  # its stations keep their channels to themselves
        return {"power", "compression"}
    return set(KINDS) - (set() if bench.experiment.downlink == "reciprocal" else _FOR_RECIPROCITY)


def _describe(name: str, record: CalibrationRecord) -> str:
    day = datetime.fromtimestamp(record.time_s, UTC).date()
    by_address = ", matched by address for want of a serial" * bool(record.device.address)
    return f'{label(record)} of radio "{name}", {day}{by_address}: {record.file_name}'


def _drop(valid: Valid, kinds: set[str]) -> bool:
    before = sum(map(len, valid.values()))
    for records in valid.values():
        records[:] = [record for record in records if record.kind not in kinds]
    return sum(map(len, valid.values())) < before


def _drop_partial_power(rig: Rig, valid: Valid) -> Iterator[str]:
    """A sum of calibrated and nominal powers would be neither."""
    missing = [
        f"{radio.name}:{port}"
        for radio in rig.bench.all_radios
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


def disagreements(rig: Rig, soundings: Mapping[Direction, Sounding]) -> list[str]:
    """Where what the run has measured is far from a record. Gains have to be the soundings'."""
    floors = {n: p for sounding in soundings.values() for n, p in sounding.noise.power.items()}
    notes = []
    for (kind, name), record in rig.calibration.items():
        level, values, note = rig.levels[name], plain(record.values), None
        if kind == "oscillator":
            note = _offset_note(rig, name, record)
        elif kind == "converters":
            note = _beta_note(rig, name, record)
        elif kind == "noise" and name in floors:
            stored_dbfs = interpolate(level.rx_gain_db, values["setting_db"], values["noise_dbfs"])
            rise_db = max(db(floors[name]) - stored_dbfs, key=abs)
            if abs(rise_db) > record.plan["note_db"]:
                note = f"its noise floor is {rise_db:+.1f} dB from its record. Look for an "
                note += "interferer or a loose cable"
        notes += [f'radio "{name}": {note}.'] if note else []
    return notes


def _offset_note(rig: Rig, name: str, record: CalibrationRecord) -> str | None:
    # The reference may have another name by now, or be gone.
    for (kind, other), theirs in rig.calibration.items():
        together = (kind, theirs.calibration) == (record.kind, record.calibration)
        if together and theirs.radio == plain(record.values)["reference"]:
            now_ppm = rig.levels[name].offset_ppm - rig.levels[other].offset_ppm
            moved_ppm = now_ppm - plain(record.values)["offset_ppm"]
            if abs(moved_ppm) > record.plan["note_ppm"]:
                return (
                    f'its offset from "{other}" is {moved_ppm:+.1f} ppm from its record. One of '
                    "the two is warming up, has another clock, or is another board"
                )
    return None


def _beta_note(rig: Rig, name: str, record: CalibrationRecord) -> str | None:
    converter, values = rig.bench.converter(rig.levels[name].radio), plain(record.values)
    if converter.quantizer != values["quantizer"] or converter.bits not in values["bits"]:
        return None
    betas = [values["adc_beta"][values["bits"].index(converter.bits)]]
    betas += [values["dac"]["beta"]] * (converter.bits == values["dac"]["bits"])
    beta = betas[np.abs(np.subtract(betas, converter.beta)).argmax()]
    if abs(percent(beta, converter.beta)) <= record.plan["note_percent"]:
        return None
    return f"its record has β = {beta:.4g}, where the solver assumes {converter.beta:.4g}"
