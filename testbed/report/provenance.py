"""The sections of a report that say what ran, on which radios, and under which calibration."""

from datetime import UTC, datetime

from testbed.records.run import Run
from testbed.report.page import Block, Facts, Notice, Section, Table, counted, number


def radio_kind(run: Run) -> str:
    """A bench may list an emulator's addresses as its hardware, and the firmware tells."""
    firmware = {device.get("firmware") for device in (run.header.get("devices") or {}).values()}
    return "emulated" if firmware == {"emulated"} else run.header.get("radios", run.bench.radios)


def converters(run: Run) -> str:
    """Such as "3-bit converters"."""
    bits = run.header.get("bits", run.bench.experiment.bits)
    depths = [str(depth or "inf") for depth in (bits if isinstance(bits, list) else [bits])]
    if len(set(depths)) > 1:
        return f"converters of {', '.join(depths)} bits"
    return "no quantisation" if depths[0] == "inf" else f"{depths[0]}-bit converters"


def method(run: Run) -> str:
    name = run.header.get("method", run.bench.experiment.method)
    return (
        f"{name}, ignoring quantisation" if run.bench.experiment.ignore_quantization else str(name)
    )


def setup_section(run: Run) -> Section:
    bench, header, rf = run.bench, run.header, run.bench.rf
    betas = dict.fromkeys(f"{beta:.4g}" for beta in header.get("beta") or () if beta)
    quantizer = header.get("quantizer", bench.experiment.quantizer)
    steps = run.steps()
    kept = sum(len(step.receivers) for step in steps if step.kept)
    timing = run.rounds[-1].get("timing_s") if run.rounds else None
    facts = {
        "Started": _time(run.sessions[0]["time_s"]),
        "Resumed": "; ".join(
            f"{_time(session['time_s'])}, at round {session['first_round']}"
            for session in run.sessions[1:]
        ),
        "Signal": f"{rf.symbol_rate_hz / 1e6:g} MS/s, LO at {rf.carrier_hz / 1e6:.9g} MHz, "
        f"radios at {bench.plan.sample_rate_hz / 1e6:g} MS/s",
        "Connection": f"{rf.connection}, at most {number(rf.max_power_dbm, 1)} dBm per antenna",
        "Stations": converters(run) + (f", {quantizer}, β = {', '.join(betas)}" if betas else ""),
        "Method": method(run),
        "Sounding": f"{bench.experiment.sounding}; downlink {bench.experiment.downlink}",
        "Channel": header.get("channel_source") or "",
        "Impairments": header.get("impairments") or "",
        "Seed": str(header.get("seed", bench.experiment.seed)),
        "Recorded": f"{counted(len(steps), 'step')}, {counted(kept, 'capture')} kept",
        "Last round took": ", ".join(
            f"{stage} {number(seconds)} s" for stage, seconds in (timing or {}).items()
        ),
        "Versions": ", ".join(map(" ".join, run.sessions[-1]["versions"].items())),
    }
    stated = Facts({name: value for name, value in facts.items() if value})
    return Section("Set-up", [stated, _radio_table(run)])


def calibration_section(run: Run) -> Section:
    calibration = run.header.get("calibration") or {}
    used, ignored = calibration.get("used"), calibration.get("ignored")
    blocks: list[Block] = [
        Notice("Records used", used) if used else "No stored calibration was used."
    ]
    if ignored:
        blocks.append(Notice("Records ignored", ignored, "warn"))
    return Section("Calibration", blocks)


def _radio_table(run: Run) -> Table:
    devices, offsets = run.header.get("devices") or {}, run.result["offsets_ppm"] or {}
    rows = []
    for cell in run.bench.cells:
        for radio in (cell.station, *cell.users):
            device = devices.get(radio.name, {})
            rows.append(
                [
                    radio.name,
                    "station" if radio is cell.station else "user",
                    cell.name,
                    device.get("board") or radio.board,
                    device.get("serial") or "–",
                    device.get("firmware") or "–",
                    number(offsets.get(radio.name), 3, signed=True),
                ]
            )
    header = ("Radio", "Role", "Cell", "Board", "Serial", "Firmware", "Relative offset (ppm)")
    return Table("Radios", header, rows, range(6), folded=len(rows) > 12)


def _time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
