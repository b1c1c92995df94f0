"""Steps and rounds with random content, for tests that need a folder but no radios."""

import numpy as np

from testbed.bench.load import bench_tables, build_bench, load_bench
from testbed.dsp.chain import Weights, receive
from testbed.dsp.waveform import Waveforms
from testbed.model.devices import RadioSettings
from testbed.model.results import CalibrationHeader, RoundResult, RunHeader
from testbed.records.rounds import group_arrays
from testbed.records.steps import NodeCapture, Step
from testbed.records.writer import RunWriter

PERIOD = 1024


def run_header(bench, **changes):
    fields = {
        "bench": bench.name,
        "radios": "simulated",
        "seed": 0,
        "impairments": "typical",
        "bits": 3,
        "quantizer": "truncate",
        "beta": bench.betas.tolist(),
        "method": "optimal",
        "ignore_quantization": False,
        "rounds_asked": 1,
        "power_units": "nominal",
        "channel_source": None,
    }
    return RunHeader(**fields | changes)


def calibration_header(bench, **changes):
    fields = {
        "bench": bench.name,
        "radios": "simulated",
        "seed": 0,
        "impairments": "typical",
        "kind": "calibration",
        "calibration_id": "0",
        "plans": {},
        "stored_in": None,
        "skipped": [],
        "passed": None,
        "results": [],
    }
    return CalibrationHeader(**fields | changes)


def unequal_bench():
    """A station of four antennas with three users, and one of two antennas with one."""
    tables = bench_tables(load_bench("lab"))
    first, second = tables["cells"]
    first["users"].append(second["users"].pop() | {"name": "a3"})
    second["station"]["antennas"] = 2
    return build_bench(tables, "test", check=False)


def named_bench(user_names, source="lab"):
    tables = bench_tables(load_bench(source))
    users = [user for cell in tables["cells"] for user in cell["users"]]
    for user, name in zip(users, user_names, strict=True):
        user["name"] = name
    return build_bench(tables, "test", check=False)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def make_step(bench, number, *, keep=True, purpose="uplink-pilots"):
    """The users send, and every radio listens."""
    rng = np.random.default_rng(number)
    weights, settings, captures = {}, {}, {}
    for index, radio in enumerate(bench.all_radios):
        n, user = radio.channels, radio in bench.users
        weights[radio.name] = each = Weights(
            (30.0,) * n,
            (-20.25,) * n,
            rng.normal(),
            bench.converter(radio),
            Waveforms((2**70 + index,), PERIOD) if user else None,
            gaussian(rng, n, 1) / 10 if user else None,
            None if user else gaussian(rng, n, 2),
        )
        held = RadioSettings(2439999998.0, 3999999.0, 4e6, each.rx_gain_db, each.tx_gain_db)
        settings[radio.name] = held
        shape = (n, bench.plan.capture_samples(PERIOD), 2)
        words = rng.integers(-2048, 2048, shape).astype(np.int16)
        received = receive(bench.plan, each, words, PERIOD)
        captures[radio.name] = NodeCapture(
            number,
            held,
            received.streams,
            words if keep else None,
            (-5.0,) * n,
            False,
            1,
            1.7e9 + 0.25,
            floor=received.floor,
        )
    return Step(number, purpose, PERIOD, weights, settings, captures)


def round_content(bench, number):
    """A round's record and arrays as dictionaries, as they should be read back."""
    rng = np.random.default_rng(number)
    topology, (cells, users, antennas) = bench.topology, bench.shape
    is_user, is_antenna = topology.user_mask, topology.antenna_mask[..., None]

    def direction():
        entries = []
        for cell in bench.cells:
            for user in cell.users:
                measured = 5 + rng.normal() * 0.15
                shares = rng.dirichlet([3, 2, 6, 1])
                kinds = ("interference", "quantization", "noise", "dispersion")
                entries.append(
                    {
                        "name": user.name,
                        "cell": cell.name,
                        "target_db": 5.0,
                        "predicted_db": 5 + rng.normal() * 0.02,
                        "model_db": 5.2,
                        "measured_db": measured,
                        "interval_db": [measured - 0.1, measured + 0.1],
                        "power_dbm": rng.normal(-40, 3),
                        "split": dict(zip(kinds, shares, strict=True)),
                        "met": True,
                        "cause": None,
                    }
                )
        return {"total_power_dbm": rng.normal(-33, 0.1), "solver_status": "met", "users": entries}

    antenna_dbm = [rng.normal(-42, 3, count).tolist() for count in topology.antennas_per_cell]
    record = {
        "round": number,
        "time_s": 1.7e9 + number,
        "sounded": number % 7 == 1,
        "uplink": direction(),
        "downlink": {**direction(), "antenna_power_dbm": antenna_dbm},
        "unheard_links": [],
        "offsets_ppm": {radio.name: rng.normal() * 10 for radio in bench.all_radios},
        "notes": [],
        "timing_s": {"sound": 1.0, "solve": 0.01},
    }
    H = gaussian(rng, *topology.channel_shape) * 100 * is_antenna
    subcarrier_hz = np.linspace(-0.45e6, 0.45e6, 16)
    response = (
        H[..., None] + (5 * gaussian(rng, *H.shape) * is_antenna)[..., None] * subcarrier_hz / 1e6
    )
    spectrum_hz = np.linspace(-2e6, 2e6, 128)
    floor = np.where(abs(spectrum_hz - 1e6) < 0.48e6, -50.0, -70.0)
    arrays = {
        "uplink_power": rng.random((cells, users)) * is_user,
        "downlink_power": rng.random((cells, users)) * is_user,
        "combiners": gaussian(rng, cells, antennas, users) * is_antenna * is_user[:, None],
        "precoders": gaussian(rng, cells, antennas, users) * is_antenna * is_user[:, None],
        "H": H,
        "H_downlink": H * 2,
        "H_uncertainty": np.ones(H.shape),
        "H_downlink_uncertainty": np.ones(H.shape),
        "response": response,
        "response_downlink": response * 2,
        "subcarrier_hz": subcarrier_hz,
        "spectrum_hz": spectrum_hz,
        "uplink_spectra_dbfs": floor + rng.normal(size=(cells, 128)),
        "downlink_spectra_dbfs": floor + rng.normal(size=(topology.users, 128)),
        "antennas_per_cell": np.array(topology.antennas_per_cell),
        "users_per_cell": np.array(topology.users_per_cell),
    }
    return record, arrays


def make_round(bench, number, edit=None):
    """The same round as typed values. `edit(record, arrays)` may change it first."""
    record, arrays = round_content(bench, number)
    if edit:
        edit(record, arrays)
    return RoundResult(**record), group_arrays(arrays, bench.topology)


def make_run(folder, bench=None, *, rounds=2, steps=1, status="complete", edit=None, **header):
    bench = bench or load_bench("lab")
    writer = RunWriter.create(folder, bench, run_header(bench, rounds_asked=rounds, **header))
    for number in range(1, rounds + 1):
        for _ in range(steps):
            writer.add_step(make_step(bench, writer.next_step))
        writer.add_round(*make_round(bench, number, edit))
    writer.finish(status)
    return folder
