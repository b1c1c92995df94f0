"""Recordings, written out here by their layouts: MATLAB, GNU Radio, SigMF, tar and NetCDF."""

import json
import struct
import tarfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from testbed.errors import InputError
from testbed.records.foreign import variables
from testbed.records.foreign.capture import read_capture
from testbed.records.foreign.kinds import identify

PARTS = np.random.default_rng(0).integers(-100, 100, (60, 3, 2))
SAMPLES = (PARTS @ [1, 1j]).T


def baseband(code, kind, channels, metadata=b""):
    opening = b"BasebandVer1.0.0    " + struct.pack("<dIIdI", 2e6, 1, 1, 2.44e9, bool(metadata))
    closing = struct.pack("<BIII", code, 2 * np.dtype(kind).itemsize, 60, channels)
    return opening + metadata + closing + PARTS[:, :channels].astype(kind).tobytes()


BASEBAND_TYPES = [(0, "<f8"), (1, "<f4"), (2, "i1"), (4, "<i2"), (6, "<i4")]


@pytest.mark.parametrize("metadata", [b"", b"Gain" + struct.pack("<BIIId", 0, 8, 1, 1, 30)])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("code", "kind"), BASEBAND_TYPES)
def test_a_baseband_header_gives_the_type_and_then_the_size(
    tmp_path, code, kind, channels, metadata
):
    (path := tmp_path / "a.bb").write_bytes(baseband(code, kind, channels, metadata))
    capture = read_capture(path)
    assert capture.rate_hz == 2e6 and np.array_equal(capture.read(), SAMPLES[:channels])
    assert len(capture.notes) == (channels > 1)


@pytest.mark.parametrize("left", [59, 30, 15])
@pytest.mark.parametrize(("code", "kind"), BASEBAND_TYPES)
def test_a_baseband_file_that_was_cut_short_keeps_its_type(tmp_path, code, kind, left):
    whole = baseband(code, kind, 1)
    (path := tmp_path / "a.bb").write_bytes(whole[: 61 + left * 2 * np.dtype(kind).itemsize])
    capture = read_capture(path)
    assert np.array_equal(capture.read(), SAMPLES[:1, :left]) and "cut short" in capture.notes[0]


def gnu_radio_header(code, size, is_complex=True, rate_hz=2e6, opening=b"\x09"):
    entries = {
        b"strt": b"\x0b" + struct.pack(">Q", 150),
        b"cplx": b"\x00" if is_complex else b"\x01",
        b"type": b"\x03" + struct.pack(">i", code),
        b"size": b"\x03" + struct.pack(">i", size),
        b"rx_rate": b"\x04" + struct.pack(">d", rate_hz),
    }
    pairs = (b"\x07\x02" + struct.pack(">H", len(k)) + k + v for k, v in entries.items())
    return b"".join(opening + pair for pair in pairs) + b"\x06\x06"


def recorded(tmp_path, kind, channels, header):
    PARTS[:, :channels].astype(kind).tofile(path := tmp_path / "a.dat")
    (tmp_path / "a.dat.hdr").write_bytes(header)
    return path


@pytest.mark.parametrize("opening", [b"\x07", b"\x09"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("code", "kind"), [(0, "i1"), (1, "<i2"), (5, "<f4"), (6, "<f8")])
def test_a_detached_header_overrules_the_dtype(tmp_path, code, kind, channels, opening):
    header = gnu_radio_header(code, 2 * channels * np.dtype(kind).itemsize, opening=opening)
    capture = read_capture(recorded(tmp_path, kind, channels, 2 * header), dtype="cu8")
    assert capture.rate_hz == 2e6 and np.array_equal(capture.read(), SAMPLES[:channels])


def test_what_a_detached_header_leaves_open(tmp_path):
    path = recorded(tmp_path, "<f4", 3, gnu_radio_header(5, 24))
    assert np.array_equal(read_capture(path, antennas=1).read(), [SAMPLES.T.ravel()])
    path = recorded(tmp_path, "<i2", 1, gnu_radio_header(1, 2, is_complex=False))
    assert np.array_equal(read_capture(path, dtype="ci16").read(), SAMPLES[:1])
    path = recorded(tmp_path, "<f4", 1, gnu_radio_header(5, 8) + gnu_radio_header(5, 8, rate_hz=1))
    assert read_capture(path).rate_hz is None
    path = recorded(tmp_path, "<f4", 1, b"ENVI\nsamples = 60\n")
    assert np.array_equal(read_capture(path, dtype="cf32").read(), SAMPLES[:1])
    for header in (gnu_radio_header(5, 12), gnu_radio_header(9, 8)):
        with pytest.raises(InputError, match=r"a\.dat\.hdr is GNU Radio's header"):
            read_capture(recorded(tmp_path, "<f4", 1, header), dtype="cf32")


def collection(folder, entry=lambda name: {"name": name}, last=None, carrier_hz=2e9, samples=60):
    """The antennas' order is not that of their names, and each recording has its own type."""
    types = {"z": ("ci16_be", ">i2"), "a": ("cf32_le", "<f4"), "m": ("ci8", "i1")}
    for antenna, (name, (datatype, kind)) in enumerate(types.items()):
        header, segment = {"core:datatype": datatype, "core:sample_rate": 2e6}, {}
        segment["core:frequency"] = carrier_hz if name == "m" else 2e9
        meta = {"global": header | (last or {} if name == "m" else {}), "captures": [segment]}
        (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
        kept = PARTS[: samples if name == "a" else None, antenna]
        kept.astype(kind).tofile(folder / f"{name}.sigmf-data")
    listing = {"collection": {"core:streams": list(map(entry, types))}}
    (path := folder / "all.sigmf-collection").write_text(json.dumps(listing))
    return path


@pytest.mark.parametrize("entry", [lambda name: {"name": name}, lambda name: [name, "0" * 128]])
def test_a_collection_is_a_recording_for_each_antenna(tmp_path, entry):
    (folder := tmp_path / "all").mkdir()
    path = collection(folder, entry)
    with tarfile.open(archive := tmp_path / "all.sigmf", "w") as tar:
        tar.add(folder, "all")
    for file in (path, archive):
        capture = read_capture(file, select="samples=5:,antennas=1:")
        assert capture.rate_hz == 2e6 and np.array_equal(capture.read(2, 9), SAMPLES[1:, 7:14])
        assert np.array_equal(read_capture(file, var="m").read(), SAMPLES[2:])


def test_a_collection_that_is_not_one_capture_says_so(tmp_path):
    capture = read_capture(collection(tmp_path, samples=40))
    assert np.array_equal(capture.read(), SAMPLES[:, :40]) and "first 40" in capture.notes[0]
    for message, options in {
        "different sample rates": {"last": {"core:sample_rate": 1e6}},
        "different carriers": {"carrier_hz": 9e8},
        "different kinds": {"last": {"core:datatype": "ri8"}},
        "core:streams": {"entry": lambda name: 5},
        r"zz\.sigmf-meta: no such file": {"entry": lambda name: [2 * name]},
    }.items():
        with pytest.raises(InputError, match=message):
            read_capture(collection(tmp_path, **options))


def test_a_sigmf_archive_may_be_a_tar_with_no_signature(tmp_path):
    collection(tmp_path)
    blocks = b""
    for name in ("a.sigmf-meta", "a.sigmf-data"):
        body = (tmp_path / name).read_bytes()
        fields = name.encode().ljust(100, b"\0") + b"0000644\0" * 3 + b"%011o\0%011o\0"
        fields %= (len(body), 0)
        blocks += (fields + b"%06o\0 0" % (sum(fields) + sum(b" " * 8 + b"0"))).ljust(512, b"\0")
        blocks += body + bytes(-len(body) % 512)
    (tmp_path / "old.tar").write_bytes(blocks + bytes(1024))
    assert np.array_equal(read_capture(tmp_path / "old.tar").read(), SAMPLES[1:2])


def matlab_workspace(order, compressed):
    """A string object on each side of the complex vector x."""

    def element(tag, body):
        return struct.pack(order + "II", tag, len(body)) + body + bytes(-len(body) % 8)

    def matrix(flags, *parts):
        return element(14, element(6, struct.pack(order + "II", flags, 0)) + b"".join(parts))

    def numbers(tag, kind, values):
        return element(tag, np.asarray(values, order + kind).tobytes())

    handle = numbers(6, "u4", [0xDD000000, 2, 1, 1, 1, 1])
    handle = matrix(13, numbers(5, "i4", [6, 1]), element(1, b""), handle)
    label = matrix(17, *(element(1, word) for word in (b"label", b"MCOS", b"string")), handle)
    parts = (numbers(9, "f8", part) for part in PARTS[:, 0].T)
    stored = [label, matrix(0x806, numbers(5, "i4", [60, 1]), element(1, b"x"), *parts), label]
    if compressed:
        stored = [struct.pack(order + "II", 15, len(z)) + z for z in map(zlib.compress, stored)]
    opening = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)
    return opening + b"".join(stored)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_matlabs_objects_are_passed_over(tmp_path, monkeypatch, order, compressed):
    (path := tmp_path / "a.mat").write_bytes(matlab_workspace(order, compressed))
    assert np.array_equal(read_capture(path).read(), SAMPLES[:1])
    assert list(variables.read_variables(path, identify(path), [])) == ["x"]
    monkeypatch.setattr(variables, "MAX_MAT5_VALUES", 59)
    with pytest.raises(InputError, match="holds 60 values"):
        read_capture(path)


def classic(path, values, attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("n", len(values))
        variable = file.createVariable("x", values.dtype, ("n",))
        variable[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)


def on_hdf5(path, values, attributes):
    with h5py.File(path, "w") as file:
        file["x"], file["n"] = values, np.arange(len(values))
        file["n"].make_scale()
        file["x"].dims[0].attach_scale(file["n"])
        file["x"].attrs.update(attributes)


def values_in(path):
    return variables.read_variables(path, identify(path), [])["x"].load()


NAN = np.nan


@pytest.mark.parametrize("save", [classic, on_hdf5])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "expected"),
    [
        ("i1", [-56, 5, -127], {}, [-56, 5, -127]),
        ("i1", [-56, 5], {"_Unsigned": "true", "add_offset": -128.0}, [72, -123]),
        ("i1", [-56, 5], {"_Unsigned": "false"}, [-56, 5]),
        ("i1", [-56, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, NAN]),
        ("i1", [-56, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200, NAN]),
        ("i1", [-56, 5], {"valid_range": np.int16([0, 255])}, [200, 5]),
        ("i2", [-32767, -1], {"_Unsigned": "true"}, [NAN, 65535]),
        ("i2", [-32767, -32768, 5], {}, [NAN, -32768, 5]),
        ("i2", [-32767, 7], {"_FillValue": np.int16(7)}, [-32767, NAN]),
        ("i4", [1 - 2**31, -32767], {}, [NAN, -32767]),
        ("i2", [-9, 8, 9], {"valid_range": np.int16([-8, 8]), "scale_factor": 2.0}, [NAN, 16, NAN]),
        ("f4", [-1, 0, 9.9692099683868690e36], {"valid_min": np.float32(0)}, [NAN, 0, NAN]),
        ("f8", [1, 3], {"valid_max": 2.0}, [1, NAN]),
    ],
)
def test_netcdfs_conventions(tmp_path, save, kind, stored, attributes, expected):
    save(path := tmp_path / "a.nc", np.array(stored, kind), attributes)
    assert np.array_equal(values_in(path), expected, equal_nan=True)


def test_other_hdf5_has_no_default_fill(tmp_path):
    on_hdf5(path := tmp_path / "a.h5", np.int16([-32767, 5]), {})
    assert values_in(path).tolist() == [-32767, 5]
