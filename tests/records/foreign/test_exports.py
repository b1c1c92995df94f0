"""What analysers and simulators export: tables with titles, sweeps, and arrays of many axes."""

import re

import numpy as np
import pytest

from testbed.bench.load import load_bench
from testbed.bench.override import override
from testbed.errors import InputError
from testbed.records.channels import read_channel, read_channel_file, write_channel
from testbed.records.foreign.capture import read_capture
from testbed.sim.frontend import thermal_noise_mw
from testbed.sim.impairments import Impairments
from testbed.sim.propagation import draw_paths
from testbed.sim.scenario import modelled_channels
from tests.records.foreign.helpers import noise

S = noise(np.random.default_rng(0), 4, 4, 6)
HZ = 2.4e9 + 1e6 * np.arange(6)


def save(tmp_path, text, name="a.csv"):
    (path := tmp_path / name).write_text(text)
    return path


def rows(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def parts(*traces):
    return [part for trace in traces for part in (trace.real, trace.imag)]


@pytest.mark.parametrize("marks", [".,", ".;", ",;", ",\t"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("more", [0, 80])
def test_samples_under_rows_of_keys_and_values(tmp_path, marks, channels, more):
    title = "Name,x 1\nCh1_Samples,6\nCh1_Clock[Hz],3.2E+007\nCh1_CenterFrequency[Hz],1.0E+009\n"
    title += "".join(f"Key {n},{n}\n" for n in range(more)) + "EndHeaderSection,\n"
    header = ",".join(f"Ch{n}_I,Ch{n}_Q" for n in range(channels))
    text = f"{title}{header}\n{rows(*parts(*S[0, :channels]))}"
    capture = read_capture(save(tmp_path, text.translate(str.maketrans(".,", marks))))
    assert capture.rate_hz == 32e6 and np.array_equal(capture.read(), S[0, :channels])


@pytest.mark.parametrize("title", ["Frequency,2440000000 Hz", "Gain,30 dB", "Power (dB),-3"])
def test_a_setting_is_no_header(tmp_path, title):
    path = save(tmp_path, f"{title}\n{rows(*parts(S[0, 0]))}")
    assert np.array_equal(read_capture(path).read(), S[0, :1])
    path = save(tmp_path, f"{title}\n{rows(*S[0, :2])}")
    assert np.array_equal(read_channel(path), [S[0, :2].T])


def test_keys_and_values_need_no_header_below_them(tmp_path):
    text = f"Ch1_Samples,6\nSample Rate (MHz),2.5\n{rows(*parts(S[0, 0]))}"
    capture = read_capture(save(tmp_path, text))
    assert capture.rate_hz == 2.5e6 and np.array_equal(capture.read(), S[0, :1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real,imag\n(1.5),2.5\n3.5,4.5\n", r'line 2, column 1: "\(1.5\)".*minus sign in front'),
        ("real,imag\n1.5,(2.5)\n3.5,(4.5)\n", "line 2, column 2.*minus sign in front"),
        ("1.5-,2.5-\n3.5,4.5-\n", "line 1, column 1.*minus sign in front"),
        ("1.5,2.5,1.5-,2.5-\n3.5,4.5,1.5-,2.5-\n", "line 1, column 3.*minus sign in front"),
        ("1,5;(2,5)\n(3,5);4,5\n5,5;6,5\n", "line 1, column 2.*minus sign in front"),
        ("real,imag\n1.5,\n2.5,\n", 'column 2, "imag", is empty'),
        ("real,imag\n,1.5\n,2.5\n", 'column 1, "real", is empty'),
        ("I1;Q1;I2;Q2\n1;;2;3\n4;;5;6\n", 'column 2, "Q1", is empty'),
        ("I1,Q1,I2,Q2\n1,2,3,\n4,5,6,\n", 'column 4, "Q2", is empty'),
        ("real,imag\n1,2\n,3\n4,5\n", "line 3, column 1 is empty"),
        ("Format;polar\nA_I;A_Q\n1;2\n3;4\n", "magnitudes and phases"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_capture(save(tmp_path, text))


@pytest.mark.parametrize("form", ["imag,real,remark\n{},\n", "imag,real,I2,Q2\n{},,\n"])
def test_an_empty_last_column_leaves_the_header_in_force(tmp_path, form):
    header, row = form.split("\n", 1)
    lines = rows(S[0, 0].imag, S[0, 0].real).split()
    capture = read_capture(save(tmp_path, header + "\n" + "".join(map(row.format, lines))))
    assert np.array_equal(capture.read(), S[0, :1]) and "column 3" in capture.notes[0]


def test_columns_pair_by_their_numbers(tmp_path):
    i1, q1, i2, q2 = parts(*S[0, :2])
    path = save(tmp_path, "I2,Q1,I1,Q2\n" + rows(i2, q1, i1, q2))
    assert np.array_equal(read_capture(path).read(), S[0, :2])


def analysers(links, unit="Hz", scale=1):
    header = ",".join(f"S{a}{b}(REAL),S{a}{b}(IMAG)" for a, b in links)
    traces = parts(*(S[a - 1, b - 1] for a, b in links))
    body = f"Freq({unit}),{header}\n{rows(HZ / scale, *traces)}"
    return f"!CSV A.01.01\n!Date: 3, 4\n\nBEGIN CH1_DATA\n{body}END\n\n"


@pytest.mark.parametrize(("unit", "scale"), [("Hz", 1), ("MHz", 1e6), ("GHz", 1e9)])
@pytest.mark.parametrize(
    ("links", "ports", "expected"),
    [
        ([(1, 2)], None, S[:1, 1:2]),
        ([(1, 1), (3, 1)], None, S[2:3, :1]),
        ([(1, 1), (1, 2), (2, 1), (2, 2)], None, S[1:2, :1]),
        ([(1, 1), (1, 2), (2, 1), (2, 2)], "1:2", S[:1, 1:2]),
        ([(2, 4), (1, 3), (1, 4), (2, 3)], "1,2:3,4", S[:2, 2:]),
    ],
)
def test_an_analysers_traces_are_found_by_name(tmp_path, links, ports, expected, unit, scale):
    band = read_channel_file(save(tmp_path, analysers(links, unit, scale)), ports=ports)
    assert np.array_equal(band.uplink, [expected])
    assert band.centre_hz + band.subcarrier_hz == pytest.approx(HZ, abs=1)


def test_other_tables_over_frequency(tmp_path):
    path = save(tmp_path, "freq_hz,re1,im1,re2,im2\n" + rows(HZ, *parts(*S[:2, 0])))
    assert np.array_equal(read_channel(path, axes="subcarriers,antennas"), [S[:2, :1]])
    path = save(tmp_path, "tone,re,im\n" + rows(range(6), *parts(S[0, 0])))
    assert np.array_equal(read_channel(path), [S[:1, :1]])
    antenna, user, tone = np.indices(S.shape).reshape(3, -1)
    text = "frequency,user,antenna,re,im\n" + rows(HZ[tone], user, antenna, *parts(S.ravel()))
    band = read_channel_file(save(tmp_path, text))
    assert np.array_equal(band.uplink, [S]) and band.centre_hz == HZ.mean()
    path = save(tmp_path, "freq,re,im\n" + rows([2e9] * 6, *parts(S[0, 0])))
    assert np.array_equal(read_channel(path), S[0, 0].reshape(1, 6, 1))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (analysers([(1, 1)]), {}, "reflections, and no channel"),
        (analysers([(2, 1)]), {"ports": "1:2"}, "holds only S21"),
        (analysers([(2, 1)]), {"axes": "antennas,users"}, "a row for each frequency"),
        (analysers([(2, 1)]) + analysers([(1, 2), (2, 1)]), {}, "more follows the END"),
        (analysers([(2, 1)]).replace("REAL", "DB").replace("IMAG", "DEG"), {}, "magnitudes"),
        ("Hz,re1,im1,re2,im2\n" + rows(HZ, *parts(*S[:2, 0])), {}, "subcarriers,antennas"),
        (rows(HZ, *parts(S[0, 0])), {}, "first column counts up"),
        ("S21 re,S21 im\n" + rows(*parts(S[0, 0])), {}, "without their frequencies"),
        ("Freq,re,im\n,1,2\n,3,4\n", {}, 'column 1, "Freq", is empty'),
        ("Freq,re,im\n1 GHz,1,2\n2 GHz,3,4\n", {}, "not a plain number"),
        (rows(HZ, S[0, 0]), {}, "first column counts up"),
        (rows(*S[0, :2]), {"ports": "2:1"}, "Leave out --ports"),
    ],
)
def test_a_table_over_frequency_is_never_read_as_antennas(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read_channel(save(tmp_path, text), **options)


def response(hz):
    """A band-pass filter behind 60 ns of cable."""
    return 100 / (1 + 1j * (hz - 2.45e9) / 40e6) * np.exp(-2j * np.pi * hz * 60e-9)


def swept(tmp_path, hz):
    lines = (f"{f} 0 0 {s.real} {s.imag} 0 0 0 0" for f, s in zip(hz, response(hz), strict=True))
    return save(tmp_path, "# Hz S RI R 50\n" + "\n".join(lines), "a.s2p")


def link(**settings):
    return override(load_bench("link"), **{"bandwidth_hz": 1e6} | settings)


@pytest.mark.parametrize(("carrier_hz", "width_hz"), [(2.41e9, 1e6), (2.44e9, 4e6)])
@pytest.mark.parametrize(
    "hz",
    [np.linspace(2e9, 4e9, 401), np.geomspace(1e9, 6e9, 1601), np.linspace(2.4e9, 2.5e9, 4001)],
)
def test_the_simulated_air_is_the_sweep_at_the_signal(tmp_path, hz, carrier_hz, width_hz):
    bench = link(carrier_hz=carrier_hz, bandwidth_hz=width_hz, channel_file=swept(tmp_path, hz))
    centre_hz = carrier_hz + width_hz
    path = draw_paths(bench, Impairments())[bench.users[0].name, bench.stations[0].name]
    offsets_hz = np.linspace(-0.45, 0.45, 19) * width_hz
    air = path.taps[0, 0] @ np.exp(-2j * np.pi * np.outer(path.delays_s, offsets_hz))
    air /= np.sqrt(thermal_noise_mw(carrier_hz, width_hz))
    assert air == pytest.approx(response(centre_hz + offsets_hz), rel=0.01)
    modelled = modelled_channels(bench)[0]
    assert abs(modelled).mean() == pytest.approx(abs(response(centre_hz)), rel=0.01)


def test_a_signal_at_the_end_of_a_sweep_or_beyond_it(tmp_path):
    path = swept(tmp_path, np.linspace(2.42e9, 2.44e9, 21))
    sweep = read_channel_file(path)
    edge = sweep.in_band_of(link())
    assert edge.centre_hz == 2.4395e9 and "read at 2.4395 GHz" in edge.notes[0]
    assert edge.uplink.ravel() == pytest.approx(response(2.4395e9 + edge.subcarrier_hz), rel=1e-3)
    beyond = sweep.in_band_of(link(carrier_hz=2.46e9))
    assert beyond.centre_hz == 2.43e9 and "2.42 to 2.44 GHz, does not reach it" in beyond.notes[0]
    assert "the sweep's middle, 2.43 GHz. Give a --carrier-hz" in beyond.notes[0]
    part = read_channel_file(path, select="subcarriers=0:3").in_band_of(link(bandwidth_hz=3e6))
    assert part.subcarrier_hz.tolist() == [-1e6, 0, 1e6] and "all of" in part.notes[0]


def test_a_sweep_keeps_its_frequencies_in_our_own_file(tmp_path):
    sweep = read_channel_file(swept(tmp_path, np.linspace(2e9, 4e9, 401)))
    write_channel(tmp_path / "a.npz", sweep)
    part = read_channel_file(tmp_path / "a.npz").in_band_of(link())
    assert part.uplink.ravel() == pytest.approx(response(2.441e9 + part.subcarrier_hz), rel=1e-3)


def following_the_suggestion(path):
    with pytest.raises(InputError) as refusal:
        read_channel(path)
    axes, cut = re.search(r"give --axes (\S+)(?: --slice (\S+))?\.$", str(refusal.value)).groups()
    return read_channel(path, axes=axes, select=cut)


@pytest.mark.parametrize(("batch", "cells", "ut_ant", "symbols"), [(1, 1, 1, 1), (3, 2, 2, 14)])
@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4, 5, 6), (0, 3, 4, 1, 2, 5, 6)])
def test_sionnas_users_are_its_terminals(tmp_path, order, batch, cells, ut_ant, symbols):
    uplink = noise(np.random.default_rng(0), batch, cells, 8, 4, ut_ant, symbols, 5)
    np.save(path := tmp_path / "a.npy", uplink.transpose(order))
    assert np.array_equal(following_the_suggestion(path), uplink[0, :, :, :, 0, 0])


@pytest.mark.parametrize("read", [read_channel, read_capture])
@pytest.mark.parametrize("shape", [(2, 3, 2, 5, 8), (4, 1, 4, 1, 40), (2, 2, 2, 2, 2, 15)])
def test_axes_that_lengths_cannot_tell_apart_get_no_suggestion(tmp_path, read, shape):
    np.save(path := tmp_path / "a.npy", np.ones(shape, complex))
    with pytest.raises(InputError, match="--axes") as refusal:
        read(path)
    assert not re.search(r"--axes \w+,", str(refusal.value))
