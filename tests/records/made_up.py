"""Steps and rounds with random content, for tests that need a folder but no radios."""

import numpy as np

from testbed.bench.load import bench_tables, build_bench, load_bench
from testbed.dsp.chain import Weights, receive_streams
from testbed.dsp.waveform import Waveforms
from testbed.model.devices import RadioSettings
from testbed.records.steps import Capture, Step
from testbed.records.writer import RunWriter

PERIOD = 1024
HEADER = {"radios": "simulated", "bits": 3, "quantizer": "truncate", "power_units": "nominal"}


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
        streams = receive_streams(bench.plan, each, words, PERIOD)
        captures[radio.name] = Capture(
            number, held, streams, words if keep else None, (-5.0,) * n, False, 1, 1.7e9 + 0.25
        )
    return Step(number, purpose, PERIOD, weights, settings, captures)


def make_round(bench, number):
    rng = np.random.default_rng(number)
    cells, users, antennas = bench.shape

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
        return {"total_power_dbm": rng.normal(-33, 0.1), "solver_status": "ok", "users": entries}

    record = {
        "round": number,
        "time_s": 1.7e9 + number,
        "sounded": number % 7 == 1,
        "uplink": direction(),
        "downlink": {**direction(), "antenna_power_dbm": rng.normal(-42, 3, (cells, antennas))},
        "unheard_links": [],
        "offsets_ppm": {radio.name: rng.normal() * 10 for radio in bench.all_radios},
        "notes": [],
        "timing_s": {"sound": 1.0, "solve": 0.01},
    }
    H = gaussian(rng, cells, antennas, cells * users) * 100
    subcarrier_hz = np.linspace(-0.45e6, 0.45e6, 16)
    response = H[..., None] + 5 * gaussian(rng, *H.shape, 1) * subcarrier_hz / 1e6
    spectrum_hz = np.linspace(-2e6, 2e6, 128)
    floor = np.where(abs(spectrum_hz - 1e6) < 0.48e6, -50.0, -70.0)
    arrays = {
        "uplink_power": rng.random((cells, users)),
        "downlink_power": rng.random((cells, users)),
        "combiners": gaussian(rng, cells, antennas, users),
        "precoders": gaussian(rng, cells, antennas, users),
        "H": H,
        "H_downlink": H * 2,
        "H_uncertainty": np.ones(H.shape),
        "H_downlink_uncertainty": np.ones(H.shape),
        "response": response,
        "response_downlink": response * 2,
        "subcarrier_hz": subcarrier_hz,
        "spectrum_hz": spectrum_hz,
        "uplink_spectra_dbfs": floor + rng.normal(size=(cells, 128)),
        "downlink_spectra_dbfs": floor + rng.normal(size=(cells * users, 128)),
    }
    return record, arrays


def make_run(folder, bench=None, *, rounds=2, steps=1, status="complete", edit=None, **header):
    """`edit(record, arrays)` may change each round before it is stored."""
    bench = bench or load_bench("lab")
    header = {**HEADER, "bench": bench.name, "rounds_asked": rounds, **header}
    writer = RunWriter.create(folder, bench, header)
    for number in range(1, rounds + 1):
        for _ in range(steps):
            writer.add_step(make_step(bench, writer.next_step))
        record, arrays = make_round(bench, number)
        if edit:
            edit(record, arrays)
        writer.add_round(record, arrays)
    writer.finish(status)
    return folder
