"""Files that are known by their first bytes: WAV, MATLAB's baseband files, and those not read."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import tarfile
import wave
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

from testbed.errors import InputError
from testbed.records.channels import read_channel
from testbed.records.foreign.capture import read_capture, read_pilot

PARTS = np.random.default_rng(0).integers(-100, 100, (51, 2))
SAMPLES = [PARTS @ [1, 1j]]
DATA = PARTS.astype("<i2").tobytes()


def chunk(name, body, size=None, order="<"):
    length = struct.pack(order + "I", len(body) if size is None else size)
    return name + length + body + b"\0" * (len(body) % 2)


def fmt(tag=1, channels=2, width=2, more=b"", order="<"):
    frame = channels * width
    described = struct.pack(order + "HHIIHH", tag, channels, 2_400_000, 0, frame, 8 * width)
    return chunk(b"fmt ", described + more, order=order)


def riff(*chunks, mark=b"RIFF"):
    return mark + b"\xff\xff\xff\xffWAVE" + b"".join(chunks)


def extensible(tag, width):
    guid = struct.pack("<I", tag) + bytes.fromhex("00001000800000aa00389b71")
    return fmt(0xFFFE, 2, width, struct.pack("<HHI", 22, 8 * width, 3) + guid)


def ds64(size):
    return chunk(b"ds64", struct.pack("<QQQI", 0, size, 0, 0))


def opened(tmp_path, content, **options):
    (tmp_path / "a.bin").write_bytes(content)
    return read_capture(tmp_path / "a.bin", **options)


@pytest.mark.parametrize("kind", ["u1", "i2", "i4", "i8", "f4", "f8"])
def test_wav_as_scipy_writes_it(tmp_path, kind):
    wavfile.write(tmp_path / "a.wav", 48_000, (PARTS + 128 * (kind == "u1")).astype(kind))
    capture = read_capture(tmp_path / "a.wav")
    assert (capture.rate_hz, capture.notes) == (48_000, ())
    assert np.array_equal(capture.read(), SAMPLES)


def test_wav_of_24_bits_and_two_antennas(tmp_path):
    counts = np.random.default_rng(1).integers(-(2**23), 2**23, (40, 4))
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((4, 3, 96_000, 0, "NONE", ""))
        file.writeframes(b"".join(int(n).to_bytes(3, "little", signed=True) for n in counts.flat))
    capture = read_capture(tmp_path / "a.wav")
    assert np.array_equal(capture.read(3, 30), (counts.reshape(40, 2, 2) @ [1, 1j]).T[:, 3:30])
    assert "4 channels" in capture.notes[0]


SOUND = {
    "extensible": riff(extensible(1, 2), chunk(b"data", DATA)),
    "extensible float": riff(extensible(3, 4), chunk(b"data", PARTS.astype("<f4").tobytes())),
    "auxi": riff(fmt(), chunk(b"auxi", b"data" * 41), chunk(b"data", DATA)),
    "odd chunks": riff(chunk(b"JUNK", b"abc"), fmt(), chunk(b"bext", b"a"), chunk(b"data", DATA)),
    "unpadded": riff(fmt(), chunk(b"LIST", b"abc")[:-1], chunk(b"data", DATA)),
    "chunks after": riff(fmt(), chunk(b"data", DATA), chunk(b"id3 ", b"x" * 9)),
    "a tag after": riff(fmt(), chunk(b"data", DATA), b"TAG" + b"x" * 125),
    "format last": riff(chunk(b"data", DATA), fmt()),
    "RF64": riff(
        ds64(len(DATA)), fmt(), chunk(b"data", DATA, 2**32 - 1), chunk(b"LIST", b""), mark=b"RF64"
    ),
    "big-endian": riff(
        fmt(order=">"), chunk(b"data", PARTS.astype(">i2").tobytes(), order=">"), mark=b"RIFX"
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_every_arrangement_of_chunks_gives_the_same_samples(tmp_path, name):
    capture = opened(tmp_path, SOUND[name])
    assert (capture.rate_hz, capture.notes) == (2.4e6, ())
    assert np.array_equal(capture.read(), SAMPLES)


@pytest.mark.parametrize("size", [0, 40, 1000, 2**31 - 1, 2**32 - 1])
def test_a_wrong_size_of_a_stopped_or_streamed_recording_is_noted(tmp_path, size):
    capture = opened(tmp_path, riff(fmt(), chunk(b"data", DATA, size)))
    assert np.array_equal(capture.read(), SAMPLES)
    assert "204 follow" in capture.notes[0]


def test_wav_that_is_not_iq_says_why(tmp_path):
    with pytest.raises(InputError, match=r"encoding 7.*sox"):
        opened(tmp_path, riff(fmt(7, width=1), chunk(b"data", DATA)))
    with pytest.raises(InputError, match="no whole sample"):
        opened(tmp_path, riff(fmt(), chunk(b"data", b""), chunk(b"LIST", b"INFO")))
    with pytest.raises(InputError, match="not IQ: 1 channel"):
        opened(tmp_path, riff(fmt(channels=1), chunk(b"data", DATA)))
    assert np.array_equal(read_pilot(tmp_path / "a.bin").read(), [PARTS.ravel()])
    with pytest.raises(InputError, match="testbed sound"):
        read_channel(tmp_path / "a.bin")


def baseband(code, data, rows=51, columns=1, metadata=b""):
    opening = b"BasebandVer1.0.0    " + struct.pack("<dIIBd", 2.4e6, 1, 1, 0, 2.44e9)
    closing = struct.pack("<BBHII", code, 4, 0, rows, columns)
    return opening + struct.pack("<I", bool(metadata)) + metadata + closing + data


@pytest.mark.parametrize("metadata", [b"", b"Gain" + struct.pack("<3xIId", 1, 1, 30)])
@pytest.mark.parametrize(("code", "kind"), [(0, "f8"), (1, "f4"), (4, "i2"), (6, "i4")])
def test_baseband_files_of_any_type_and_header(tmp_path, code, kind, metadata):
    capture = opened(tmp_path, baseband(code, PARTS.astype(kind).tobytes(), metadata=metadata))
    assert (capture.rate_hz, capture.notes) == (2.4e6, ())
    assert np.array_equal(capture.read(), SAMPLES)


def test_a_baseband_file_that_does_not_add_up_is_never_read_in_silence(tmp_path):
    capture = opened(tmp_path, baseband(4, DATA[:-8]))
    assert np.array_equal(capture.read(), [SAMPLES[0][:-2]]) and "cut short" in capture.notes[0]
    with pytest.raises(InputError, match="BasebandFileReader"):
        opened(tmp_path, baseband(4, DATA[:-8], metadata=b"Gain"))
    with pytest.raises(InputError, match="not IQ"):
        opened(tmp_path, baseband(1, PARTS[:, 0].astype("f4").tobytes()))


@pytest.mark.parametrize("content", [SOUND["RF64"], SOUND["extensible"], baseband(4, DATA)])
def test_a_damaged_header_is_an_input_error_or_reads(tmp_path, content):
    rng, refused = np.random.default_rng(0), 0
    for length in range(12, 90):
        spoiled = bytearray(content)
        spoiled[length] = rng.integers(256)
        for variant in (content[:length], spoiled):
            try:
                opened(tmp_path, variant).read()
            except InputError:
                refused += 1
    assert refused > 45


def zipped(name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, DATA)
    return buffer.getvalue()


def tarred(name):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo(name))
    return buffer.getvalue()


UNREAD = {
    "gzip.*Unpack": gzip.compress(DATA, mtime=0),
    "bzip2": bz2.compress(DATA),
    "xz": lzma.compress(DATA),
    "zip archive": zipped("a.bin"),
    "iq-tar": tarred("a.xml"),
    "PyTorch": zipped("archive/data.pkl"),
    "spreadsheet": zipped("xl/workbook.xml"),
    "pickle, and": pickle.dumps(PARTS),
    "Python pickle": pickle.dumps(PARTS, protocol=2),
    "nccopy": b"CDF\x05" + DATA,
    "npTDMS": b"TDSm" + DATA,
    "BLUE": b"BLUEEEEIEEEI" + DATA,
    "GNU Radio": b"\x09\x07\x02\x00\x04strt\x0b" + bytes(8) + b"\x09\x07\x02\x00\x07rx_rate" + DATA,
    "packet capture": b"\xd4\xc3\xb2\xa1" + DATA,
    "sox": b"fLaC" + DATA,
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\nsize 12345\n",
    "web page": b"\n\n<!DOCTYPE html>\n1,2\n",
}


@pytest.mark.parametrize("words", UNREAD)
def test_a_known_format_that_is_not_read_is_named_even_with_a_dtype(tmp_path, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path, UNREAD[words], dtype="ci16_le")
    with pytest.raises(InputError, match=words):
        read_channel(tmp_path / "a.bin")
