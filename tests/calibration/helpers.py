"""Small benches and plans, and the simulator's truth about a calibration."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import testbed
from testbed.bench.load import bench_tables, build_bench
from testbed.bench.override import override
from testbed.calibration.calibrate import calibrate
from testbed.records.calibration import read_records
from tests.trials import edited, errors_db, refused
from tests.truth import Truth


def shared(name, store=None, faults=None, captures="none", cells=None, users=None, **experiment):
    """A built-in bench on shared antennas, or its first cells and users."""
    tables = {"recording": {"captures": captures}, "experiment": experiment}
    content = bench_tables(edited(name, faults, {"shared_antennas": True}, **tables))
    content["cells"] = [
        cell | {"users": cell["users"][:users]} for cell in content["cells"][:cells]
    ]
    return build_bench(content | {"calibration": store}, name)


def plans(folder, **texts):
    folder.mkdir()
    for kind, text in texts.items():
        (folder / f"{kind}.toml").write_text(text)
    return folder


def records_of(folder, kind):
    return {r.radio: r for r in read_records(folder)[0] if r.kind == kind}


def true_ratio(truth, name, rx_gain_db, tx_gain_db):
    """Transmit over receive, each over its nominal gain."""
    radio, carrier_hz = truth.air.radios[name], truth.bench.rf.carrier_hz
    ones, state = np.ones(radio.channels), radio.state
    sent = radio.front_end.tx_response(carrier_hz, tx_gain_db * ones)
    sent /= 10 ** ((radio.board.tx_full_scale_dbm(carrier_hz) + tx_gain_db) / 20)
    received = radio.front_end.rx_response(rx_gain_db * ones) / 10 ** (rx_gain_db / 20)
    turns = (state.tx_lo_phase + state.rx_lo_phase)[radio.chip_of]
    return sent / received * np.exp(2j * np.pi * turns)


def ratio_errors(quotients):
    """dB about the mean of all ports, and degrees against each radio's first."""
    gain_db = 20 * np.log10(np.abs(np.concatenate(quotients)))
    phase_deg = np.concatenate([np.angle(q[1:] / q[0], deg=True) for q in quotients])
    return gain_db - gain_db.mean(), phase_deg


def record_errors(folder):
    """Of the ratios that the calibration in this folder recorded."""
    truth, quotients = Truth(testbed.open_run(folder).bench), []
    for name, record in records_of(folder / "records", "reciprocity").items():
        values = record.values.model_dump()
        true = true_ratio(truth, name, values["rx_gain_db"], values["tx_gain_db"])
        quotients.append(polar(values) / true)
    return ratio_errors(quotients)


def run_errors(folder):
    """Of the ratios that this run's first round precoded with."""
    run = testbed.open_run(folder)
    truth, record, quotients = Truth(run.bench), run.rounds[0], []
    up, down = (run.weights(record["steps"][d]["measurement"]) for d in ("uplink", "downlink"))
    for name, used in record["reciprocity"]["ratios"].items():
        station = name in [station.name for station in run.bench.stations]
        receiving, sending = (up[name], down[name]) if station else (down[name], up[name])
        rx_gain_db = receiving.rx_gain_db[0]
        true = true_ratio(truth, name, rx_gain_db, sending.tx_gain_db[0])
        quotients.append(polar(used) * 10 ** (rx_gain_db / 20) / true)
    return ratio_errors(quotients)


def polar(values):
    return 10 ** (np.array(values["gain_db"]) / 20) * np.exp(1j * np.radians(values["phase_deg"]))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass
class DownlinkAccuracy:
    """The downlink of one run."""

    margin_db: float  # from the target up to the largest that the true channel allows
    source: str = ""
    open_loop_db: np.ndarray = None
    last_round_db: np.ndarray = None
    ratio_errors: tuple = ()


def measure_downlink(bench, bits, target_db, rounds, downlink="reciprocal"):
    settings = {"bits": bits, "target_db": target_db, "rounds": rounds, "downlink": downlink}
    bench = override(bench, **settings)
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = testbed.run(bench, out=folder)
        except testbed.InfeasibleError as refusal:
            return DownlinkAccuracy(refused(bench, refusal).margin_db)
        first = result["rounds"][0]
        return DownlinkAccuracy(
            Truth(bench).largest_target_db() - target_db,
            first["reciprocity"]["source"],
            errors_db(first)[1],
            errors_db(result)[1],
            run_errors(Path(folder)),
        )


def calibrated(name, folder, seed, own_plans=None, **shape):
    """A bench with the records that reciprocity needs, and the calibration's result."""
    bench = shared(name, folder / "store", seed=seed, **shape)
    only = ["receive", "transmit", "reciprocity"]
    return bench, calibrate(bench, only=only, plans=own_plans, out=folder / "calibration")
