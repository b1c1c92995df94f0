"""Which stored records apply to the radios at hand, and why the others do not."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from testbed.bench.schema import Bench
from testbed.model.calibration import CalibrationRecord, Device
from testbed.model.devices import RadioInfo

DAY_S = 86400.0
# Another board can be given the same address, and nothing would show it.
_DAYS_WITHOUT_SERIAL = 7.0
_OF_THE_AIR = {
    *("delay_spread_ns", "doppler_hz", "interferer_db", "interferer_duty", "drop_probability")
}


def identify(bench: Bench, info: Mapping[str, RadioInfo]) -> dict[str, Device]:
    serials = Counter(each.serial for each in info.values())
    simulation, faults = bench.simulation, ""
    if bench.radios != "hardware":
        own = simulation.faults.model_dump_json(exclude=_OF_THE_AIR, exclude_none=True)
        faults = hashlib.sha256(f"{simulation.impairments}{own}".encode()).hexdigest()[:12]
    devices = {}
    for radio in bench.all_radios:
        found = info[radio.name]
        unique = found.serial.strip() and serials[found.serial] == 1
        devices[radio.name] = Device(
            radios=bench.radios,
            board=found.board,
            channels=found.channels,
            serial=found.serial,
            address=""
            if unique
            else " ".join(filter(None, (radio.name, radio.endpoint, radio.uri))),
            faults=faults,
        )
    return devices


def tuning_of(bench: Bench) -> tuple[float, float, float]:
    return bench.rf.carrier_hz, bench.plan.sample_rate_hz, bench.rf.symbol_rate_hz


def select(
    bench: Bench,
    devices: Mapping[str, Device],
    records: Sequence[CalibrationRecord],
    kinds: Collection[str],
    now_s: float,
) -> tuple[dict[str, list[CalibrationRecord]], list[str]]:
    """By radio, the valid records among these (oldest first); and a line for each refusal."""
    valid: dict[str, list[CalibrationRecord]] = {name: [] for name in devices}
    refused: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for name, device in devices.items():
        nearest: dict[tuple[str, int | None], CalibrationRecord] = {}
        ranked = sorted(records, key=lambda r: (r.device == device, r.tuning == tuning_of(bench)))
        for record in ranked:
            if record.kind in kinds and (record.device == device or record.radio == name):
                nearest[record.kind, record.port] = record
        for record in nearest.values():
            if reason := _objection(bench, device, record, now_s):
                refused[name, reason].append(label(record))
            else:
                valid[name].append(record)
    return valid, [
        f'the calibration of radio "{name}" ({", ".join(sorted(labels))}) is ignored: {reason}.'
        for (name, reason), labels in refused.items()
    ]


def label(record: CalibrationRecord) -> str:
    return record.kind if record.port is None else f"{record.kind} of port {record.port}"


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
    if record.tuning != tuning_of(bench):
        carrier, rate, symbols = (f"{value / 1e6:.9g}" for value in record.tuning)
        return f"it is for another frequency or rate, {carrier} MHz at {symbols} of {rate} MS/s"
    if not record.passed:
        return "it failed its check"
    days, most = (now_s - record.time_s) / DAY_S, record.plan["valid_days"]
    if days > (min(most, _DAYS_WITHOUT_SERIAL) if device.address else most):
        return f"it is stale, {days:.0f} days old"
    return "it is stale, or a clock is wrong: its date is yet to come" if days < -1 else None
