"""Telling a file's kind by its first bytes. A suffix counts only for a format with no signature."""

import re
import tarfile
import zipfile
from enum import Enum, auto
from pathlib import Path

from testbed._text import looks_like_text, read_head, require_file
from testbed.errors import InputError
from testbed.records.foreign.iq_files import GNU_RADIO_HEADER, type_from_suffix
from testbed.records.foreign.stored import parsing


class Kind(Enum):
    """The kinds of file that can be read. A file of no other kind is `RAW`."""

    NPY = auto()
    NPZ = auto()
    MAT5 = auto()
    HDF5 = auto()
    NETCDF = auto()
    SIGMF = auto()
    WAV = auto()
    BASEBAND = auto()
    TOUCHSTONE = auto()
    TEXT = auto()
    RAW = auto()


_HDF5 = rb"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    Kind.NPY: rb"\x93NUMPY",
    Kind.HDF5: rb"(.{512}|.{1024}|.{2048}|.{4096})?" + _HDF5,
    Kind.MAT5: rb"MATLAB 5\.0 MAT-file",
    Kind.NETCDF: rb"CDF[\x01\x02]",
    Kind.WAV: rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    Kind.BASEBAND: rb"BasebandVer",
}
_UNPACK = "Unpack it, and name the file inside"
_SAVE = "and save the array with numpy.save"
_AS_WAV = "Convert it to WAV, as with `sox IN OUT.wav`"
_PICKLE = f"a Python pickle, and those are never loaded. If you trust it, load it yourself {_SAVE}"
_TORCH = f"a PyTorch file, and those are never loaded. If you trust it, use torch.load {_SAVE}"
_SHEET = "a spreadsheet. Save the sheet as CSV"
# Formats that are recognised but not read, by signature: what each is, and how to convert it.
_UNSUPPORTED = {
    rb"\x1f\x8b\x08[\x00-\x1f]": f"compressed with gzip. {_UNPACK}",
    rb"BZh\d1AY": f"compressed with bzip2. {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard. {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": f"a 7-Zip or RAR archive. {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": _SHEET,
    rb"\x80[\x04\x05]\x95.{4}\0{4}|\x80[\x02\x03](c|\}q.\(?X...\x00)[a-z_]{4}": _PICKLE,
    rb"PAR1\x15|ARROW1\0": f"a Parquet or Arrow table. Read it with pandas, {_SAVE}",
    rb"CDF\x05": "NetCDF in its CDF-5 form. Convert it with `nccopy -k nc4`",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with `h4toh5`",
    rb"# Created by Octave|Octave-1-[LB]": "in Octave's own format. Save it with `save -v7`",
    rb"TDSm": f"a LabVIEW TDMS file. Read it with npTDMS, {_SAVE}",
    rb"BLUE(EEEI|IEEE)": "a MIDAS BLUE file. Convert it with the sigmf package's `sigmf_convert`",
    rb"\{TYPE: ?SM": f"a Rohde & Schwarz waveform. Read it with RsWaveform, {_SAVE}",
    rb"RSASIQHT|<DataFile offset": "a Tektronix recording. Export it as MATLAB or CSV",
    rb"BBv[12]": "a PicoScenes recording. Load it in their MATLAB toolbox, and save it as .mat",
    GNU_RADIO_HEADER: (
        "a GNU Radio file with headers among its samples. "
        "Pass it through a File Meta Source into a File Sink"
    ),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n....(M<\+\x1a|\x1a\+<M)": (
        f"a packet capture. Extract the samples or the CSI, as csiread does for Nexmon, {_SAVE}"
    ),
    rb"fLaC|OggS|FORM....AIF|\.snd|dns\.|caff\x00\x01|riff\x2e\x91": f"audio, not WAV. {_AS_WAV}",
    rb"\x89PNG|%PDF-|\xff\xd8\xff.{3}(JFIF|Exif)": "a picture. Name the file of its data",
    rb"CITIFILE": "a CITIfile. Save it from the analyser as Touchstone",
    rb"version https://git-lfs": "only a Git LFS pointer. Fetch the data with `git lfs pull`",
    rb"(?i:\s*<(!doctype html|html))": "a web page. Download the raw file itself",
}
_UNSUPPORTED_SUFFIXES = {
    **dict.fromkeys((".pkl", ".pickle"), _PICKLE),
    **dict.fromkeys((".npy", ".npz"), "not a NumPy array file, and pickles are never loaded. "
                    "Save the array with numpy.save"),
    ".safetensors": f"a safetensors file. Load it with that package, {_SAVE}",
    ".sdriq": "an SDRangel recording. Play it into SDRangel's SigMF File Sink",
    ".iqw": "a Rohde & Schwarz IQW file, which does not say whether I and Q alternate or all of I "
            "comes first. Export it as CSV or MATLAB; if they do alternate, rename it to .cf32",
    ".iqx": "a Rohde & Schwarz IQX recording. Export it as CSV or MATLAB",
}  # fmt: skip
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_TOUCHSTONE_SUFFIX = re.compile(r"\.[ghsyz]\d+p", re.IGNORECASE)
# After any comments comes a version line, or an option line with a unit and a number format.
_TOUCHSTONE = re.compile(
    r"(\s*+!.*+)*+\s*+(\[version\]|#(?=.*\b[kmg]?hz\b)(?=.*\b(ri|ma|db)\b)"
    r"([ \t]*+([kmg]?hz|ri|ma|db|[syzghr]|[\d.,e+]++)\b)++[ \t]*+(!|$))",
    re.IGNORECASE | re.MULTILINE,
)


def identify(path: Path) -> Kind:
    """Return a file's kind. A known but unsupported format is refused, with a way to convert it."""
    if not require_file(path):
        raise InputError(f"{path} is empty. Record or save it again.")
    with path.open("rb") as file:
        head = file.read(4200)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if head.startswith(b"PK\x03\x04"):
        return _zip_kind(path)
    if is_tar(head):
        if b".sigmf-" in head:
            return Kind.SIGMF
        raise InputError(
            f"{path} is a tar archive. {_UNPACK}; in an iq-tar, the XML file gives its --dtype, "
            "--antennas and --rate."
        )
    suffix = path.suffix.lower()
    if suffix == ".hdr" and re.match(GNU_RADIO_HEADER, head, re.DOTALL):
        raise InputError(f"{path} is only GNU Radio's header. Name the samples, {path.stem}.")
    matching = (
        what for signature, what in _UNSUPPORTED.items() if re.match(signature, head, re.DOTALL)
    )
    if what := next(matching, _UNSUPPORTED_SUFFIXES.get(suffix)):
        raise InputError(f"{path} is {what}.")
    text = read_head(path)
    if _TOUCHSTONE_SUFFIX.fullmatch(suffix) or _TOUCHSTONE.match(text):
        return Kind.TOUCHSTONE
    if text.lstrip().startswith("{") and '"core:' in text:
        return Kind.SIGMF
    if suffix in _TEXT_SUFFIXES or (not type_from_suffix(path) and looks_like_text(text)):
        return Kind.TEXT
    return Kind.MAT5 if suffix == ".mat" else Kind.RAW  # MATLAB 4 files have no signature.


def is_tar(head: bytes) -> bool:
    """Return whether a file opens with a tar header. Old ones have a checksum and no signature."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "latin-1", "strict")
    except tarfile.HeaderError:
        return bool(re.match(rb".{257}ustar *\x00", head, re.DOTALL))
    return True


def _zip_kind(path: Path) -> Kind:
    with parsing(path, "zip or NumPy"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    for ending, kind in ((".npy", Kind.NPZ), (".sigmf-meta", Kind.SIGMF)):
        if any(name.endswith(ending) for name in names):
            return kind
    if {"xl/workbook.xml", "content.xml"} & set(names):
        raise InputError(f"{path} is {_SHEET}.")
    if any(name.endswith("data.pkl") for name in names):
        raise InputError(f"{path} is {_TORCH}.")
    raise InputError(f"{path} is a zip archive. {_UNPACK}.")
