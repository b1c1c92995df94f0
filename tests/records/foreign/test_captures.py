"""Binary captures, written by the formats' own libraries where there are any."""

import json
import pickle
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

from testbed.errors import InputError
from testbed.records.foreign.capture import read_capture, read_pilot
from tests.records.foreign.helpers import save_mat73

PARTS = np.random.default_rng(0).integers(-100, 100, (50, 3, 2))
SAMPLES = (PARTS @ [1, 1j]).T
TYPES = {"ci8": "i1", "cu8": "u1"} | {
    f"c{kind}{bits}_{order}": f"{sign}{kind}{bits // 8}"
    for kind, bits in (("f", 32), ("f", 64), ("i", 16), ("i", 32), ("u", 16), ("u", 32))
    for order, sign in (("le", "<"), ("be", ">"))
}


def save_sigmf(folder, datatype="ci16_le", data=None, captures=(), **extra):
    number = np.dtype(TYPES.get(datatype, "<i2"))
    middle = 2 ** (8 * number.itemsize - 1) * (number.kind == "u")
    (folder / "a.sigmf-data").write_bytes(data or (PARTS + middle).astype(number).tobytes())
    header = {"datatype": datatype, "num_channels": 3, "sample_rate": 1e6} | extra
    meta = {"global": {f"core:{key}": value for key, value in header.items()}, "captures": captures}
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize("datatype", TYPES)
def test_every_complex_type_as_sigmf_and_raw(tmp_path, datatype):
    save_sigmf(tmp_path, datatype)
    for name in ("a.sigmf-meta", "a.sigmf-data", "a"):
        capture = read_capture(tmp_path / name)
        assert (capture.rate_hz, capture.notes) == (1e6, ())
        assert np.array_equal(capture.read(), SAMPLES)
    raw = (tmp_path / "a.sigmf-data").rename(tmp_path / "b.bin")
    pieces = read_capture(raw, dtype=datatype.upper(), antennas=3).pieces(7)
    assert np.array_equal(np.hstack(list(pieces)), SAMPLES)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_sigmf_archives(tmp_path, suffix):
    files, path = (save_sigmf(tmp_path), tmp_path / "a.sigmf-data"), tmp_path / f"b{suffix}"
    zipped, mode = suffix.endswith("zip"), f"w:{suffix[7:]}"
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, mode) as archive:
        for file in files:
            (archive.write if zipped else archive.add)(file, f"a/{file.name}")
    assert np.array_equal(read_capture(path).read(5, 20), SAMPLES[:, 5:20])


def test_an_archive_from_the_reference_package(tmp_path):
    SAMPLES[0].astype("<c8").tofile(tmp_path / "a.sigmf-data")
    header = {"core:datatype": "cf32_le", "core:sample_rate": 5e6}
    recording = sigmf.SigMFFile(data_file=tmp_path / "a.sigmf-data", global_info=header)
    recording.add_capture(0)
    capture = read_capture(recording.archive(str(tmp_path / "b.sigmf")))
    assert (capture.rate_hz, capture.notes) == (5e6, ())
    assert np.array_equal(capture.read(), SAMPLES[:1])


def test_imperfect_sigmf_opens_and_says_what_was_wrong(tmp_path):
    late = [{"core:sample_start": 1700, "core:datetime": 4042322160}]
    data = PARTS.astype("<i2").tobytes() + b"x"
    path = save_sigmf(tmp_path, "ci16", data, late, sample_rate="2e6", sha512="0", num_channels="3")
    capture = read_capture(path)
    assert capture.rate_hz == 2e6
    assert np.array_equal(capture.read(), SAMPLES)
    for words, note in zip(
        ("checksum", "last 1 bytes", "past the end"), capture.notes, strict=True
    ):
        assert words in note


def test_sigmf_headers_between_segments_are_skipped(tmp_path):
    data = PARTS.astype("<i2").tobytes()
    segments = [{"core:sample_start": at, "core:header_bytes": 4} for at in (0, 10)]
    wrapped = b"HEAD" + data[:120] + b"HEAD" + data[120:] + b"END"
    path = save_sigmf(tmp_path, data=wrapped, captures=segments, trailing_bytes=3)
    assert np.array_equal(read_capture(path).read(), SAMPLES)


@pytest.mark.parametrize("first", [1000, 0])
def test_sigmf_indices_count_from_the_offset(tmp_path, first):
    data = PARTS.astype("<i2").tobytes()
    segments = [{"core:sample_start": first + at, "core:header_bytes": 12} for at in (0, 10)]
    wrapped = b"H" * 12 + data[:120] + b"H" * 12 + data[120:]
    capture = read_capture(save_sigmf(tmp_path, data=wrapped, captures=segments, offset=1000))
    assert np.array_equal(capture.read(), SAMPLES)
    (note,) = capture.notes
    assert "1,000 by core:offset" in note and ("begin before" in note) == (first == 0)


@pytest.mark.parametrize(
    ("key", "values", "note"),
    [
        ("global_index", (500, 520), None),
        ("global_index", (500, 600), "at sample 20, core:global_index skips 80 samples"),
        ("frequency", (2.44e9, 2440000000), None),
        ("frequency", (2.44e9, 2.45e9), "from 2,440,000,000 to 2,450,000,000 Hz"),
        ("datetime", ("2024-05-01T10:00:00Z", "2024-05-01T10:00:01Z"), None),
        ("datetime", ("2024-05-01T10:00:00Z", "2024-05-01T10:00:07.123456789Z"), "skips 7.12 s"),
    ],
)
def test_sigmf_segments_that_are_not_one_stream_are_noted(tmp_path, key, values, note):
    segments = [{"core:sample_start": 20 * n, f"core:{key}": v} for n, v in enumerate(values)]
    notes = read_capture(path := save_sigmf(tmp_path, captures=segments)).notes
    assert len(notes) == bool(note)
    if note:
        assert note in notes[0] and "--slice samples=0:20" in notes[0]
        assert np.array_equal(read_capture(path, select="samples=0:20").read(), SAMPLES[:, :20])


def test_a_non_conforming_dataset_beside_its_metadata_and_in_an_archive(tmp_path):
    meta = save_sigmf(tmp_path, data=b"stale", captures=[{"core:header_bytes": 4}], dataset="a.dat")
    (tmp_path / "a.dat").write_bytes(b"HEAD" + PARTS.astype("<i2").tobytes())
    with tarfile.open(tmp_path / "b.tar", "w") as archive:
        for file in (meta, tmp_path / "a.dat"):
            archive.add(file, f"./inner/{file.name}")
    for name in ("a.sigmf-meta", "a.dat", "b.tar"):
        assert np.array_equal(read_capture(tmp_path / name, dtype="ci16").read(), SAMPLES)


def test_an_unknown_extension_that_is_not_optional_is_noted(tmp_path):
    needs = {"packed": False, "colour": True, "antenna": False}
    extensions = [{"name": name, "version": "1", "optional": it} for name, it in needs.items()]
    (note,) = read_capture(save_sigmf(tmp_path, extensions=extensions)).notes
    assert "extension packed, which is not optional" in note


def test_sigmf_that_cannot_be_used_says_why(tmp_path):
    with pytest.raises(InputError, match="real samples, not IQ: 3 channel"):
        read_capture(save_sigmf(tmp_path, "ri16_le"))
    with pytest.raises(InputError, match="core:num_channels"):
        read_capture(save_sigmf(tmp_path, num_channels=0))
    path = save_sigmf(tmp_path)
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(InputError, match=r"metadata only.*a\.sigmf-data"):
        read_capture(path)


def save_hdf5(path, x):
    with h5py.File(path, "w") as file:
        file["group/x"] = x


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, x: np.savez(path, x=x, fs=3e6),
    "packed.npz": lambda path, x: np.savez_compressed(path, x=x),
    "five.mat": lambda path, x: scipy.io.savemat(path, {"x": x, "note": "text", "Fs": 3e6}),
    "struct.mat": lambda path, x: scipy.io.savemat(path, {"s": {"x": x}}, do_compression=True),
    "seven.mat": lambda path, x: save_mat73(path, x=x),
    "a.h5": save_hdf5,
}
LAYOUTS = {
    "antennas first": SAMPLES,
    "samples first": SAMPLES.T,
    "spare axis": SAMPLES[None].astype(">c8"),
    "pairs": PARTS,
    "interleaved": PARTS.reshape(50, 6).astype("i2"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", WRITERS)
def test_arrays_in_any_container_and_layout(tmp_path, name, layout):
    WRITERS[name](tmp_path / name, LAYOUTS[layout])
    capture = read_capture(tmp_path / name)
    assert np.array_equal(capture.read(), SAMPLES)
    assert np.array_equal(capture.read(11, 17), SAMPLES[:, 11:17])
    assert capture.rate_hz == (3e6 if name in ("a.npz", "five.mat") else None)
    assert any("I and Q" in note for note in capture.notes) == np.isrealobj(LAYOUTS[layout])


def test_options_settle_what_is_ambiguous(tmp_path):
    path = tmp_path / "a.npz"
    frames = np.stack([SAMPLES, 2 * SAMPLES])
    np.savez(
        path, frames=frames, square=SAMPLES[:, :3], I=SAMPLES.real, Q=SAMPLES.imag, x=PARTS.flat
    )
    with pytest.raises(InputError, match=r"frames: complex \(2, 3, 50\), square.*--var"):
        read_capture(path)
    with pytest.raises(InputError, match=r"square.*--pilot-var"):
        read_pilot(path, var="absent")
    for name in ("square", "frames"):
        with pytest.raises(InputError, match="--axes"):
            read_capture(path, var=name)
    for expected, options in [
        (SAMPLES[:, :3].T, {"var": "SQUARE", "axes": "samples,antennas"}),
        (2 * SAMPLES, {"var": "frames", "select": "1"}),
        (SAMPLES[1:], {"var": "frames", "axes": "f,antennas,samples", "select": "f=0,antennas=1:"}),
        (SAMPLES[:, 10:40], {"var": "I,Q", "select": "samples=10:40"}),
        (SAMPLES.T.reshape(1, -1), {"var": "x", "axes": "interleaved"}),
    ]:
        assert np.array_equal(read_capture(path, **options).read(), expected)


def test_raw_data_needs_its_type(tmp_path):
    for name in ("a.bin", "a.cfile"):
        SAMPLES[0].astype("<c8").tofile(tmp_path / name)
    with pytest.raises(InputError, match=r"400 bytes.*--dtype"):
        read_capture(tmp_path / "a.bin")
    with pytest.raises(InputError, match="not a sample type"):
        read_capture(tmp_path / "a.bin", dtype="int12")
    assert np.array_equal(read_capture(tmp_path / "a.cfile").read(), SAMPLES[:1])


def test_nan_is_reported_by_position(tmp_path):
    spoiled = SAMPLES.copy()
    spoiled[2, 31] = np.nan
    np.save(tmp_path / "a.npy", spoiled)
    with pytest.raises(InputError, match=r"sample 31 of antenna 2.* NaN"):
        read_capture(tmp_path / "a.npy").read(20)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", x=np.array([Trap()]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(InputError, match="never loaded"):
            read_capture(tmp_path / name)


@pytest.mark.parametrize("share", [0, 0.05, 0.6])
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name, SAMPLES)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_capture(path).read()


def test_too_many_antennas_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((257, 600), np.complex64))
    with pytest.raises(InputError, match="limit is 256"):
        read_capture(tmp_path / "a.npy")
