"""What `testbed sound` prints and writes."""

import sys
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from testbed.cli.output import print_table
from testbed.dsp.search.find import Detection
from testbed.errors import InputError
from testbed.offline.sound_file import FileSounding
from testbed.offline.sound_file_channel import USER_RULES, channel_from
from testbed.records.channels import CHANNEL_FORMAT
from testbed.records.files import commit_bytes, json_bytes, make_folder, npz_bytes

_MOST_ROWS = 30
_MOST_ANTENNAS = 8
_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Outputs:
    out: Path | None
    plot: Path | None
    users: str | None
    cells: int
    tx_power_dbm: float

    @property
    def _folder(self) -> Path | None:
        return self.out if self.out and self.out.suffix.lower() != ".npz" else None

    @property
    def _channel(self) -> Path | None:
        return self._folder / "channel.npz" if self._folder else self.out

    def check(self, inputs: list[Path]) -> None:
        """Refuses before the search what would fail, or destroy something, after it."""
        if self.users not in (None, *USER_RULES):
            raise InputError(f"--users {self.users}: give {' or '.join(USER_RULES)}.")
        if self.plot and self.plot.suffix.lower() not in _IMAGE_SUFFIXES:
            raise InputError(f"--plot {self.plot}: end the name in {', '.join(_IMAGE_SUFFIXES)}.")
        folder = self._folder
        if folder and (
            folder.is_file() or folder.suffix.lower() in (".npy", ".mat", ".csv", ".json")
        ):
            raise InputError(f"--out {folder}: give a folder, or a channel file ending in .npz.")
        foreign = folder and (folder / "result.json").exists()
        if folder and (folder / "channel.npz").exists():
            foreign = foreign or not (folder / "detections.json").exists()
        if foreign:
            raise InputError(f"--out {folder} holds other results. Choose another folder.")
        if self._channel and self._channel.resolve() in [path.resolve() for path in inputs]:
            raise InputError(f"--out would overwrite the input {self._channel}. Choose another.")
        if not folder and self.out and self.out.exists() and not _is_sounded_channel(self.out):
            raise InputError(f"--out {self.out} holds other results. Choose another name.")

    def write(self, sounding: FileSounding) -> None:
        plots = [self.plot] if self.plot else []
        if folder := self._folder:
            plots.append(folder / "detections.png")
            _save(folder / "detections.json", json_bytes(sounding.as_json()))
        for path in plots:
            from testbed.report.detections import draw_detections

            _save(path, draw_detections(sounding, path.suffix.lower()[1:]))
        if not self._channel:
            return
        try:
            H, how = channel_from(sounding, self.users, self.cells, self.tx_power_dbm)
        except InputError as error:
            if not folder:
                raise
            self._channel.unlink(missing_ok=True)  # it would pass for this capture's
            print(f"Note: no channel file. {error}", file=sys.stderr)
            return
        _save(self._channel, npz_bytes({"format": CHANNEL_FORMAT, "H": H}))
        print(how, file=sys.stderr)


def _is_sounded_channel(path: Path) -> bool:
    """Whether this command wrote the file, and so may replace it."""
    if path.name == "channel.npz" and path.with_name("result.json").exists():
        return False
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return sorted(archive.namelist()) == ["H.npy", "format.npy"]


def _save(path: Path, data: bytes) -> None:
    make_folder(path.parent)
    commit_bytes(path, data)
    print(f"Wrote {path}.", file=sys.stderr)


def print_detections(sounding: FileSounding) -> None:
    capture, found = sounding.capture, sounding.detections
    print(
        f"{capture.path}: {capture.antennas} antenna(s), {capture.samples:,} samples "
        f"at {sounding.rate_hz / 1e6:g} MS/s"
    )
    for number, name in enumerate(sounding.pilot_names):
        frames = [one for one in found if number in one.pilots]
        count = f"{len(frames)} frame(s), {sum(one.valid for one in frames)} valid"
        print(f"Pilot {number}, {name}: {count if frames else 'not found'}")
    if not found:
        return
    # In a long list, the broken frames matter most.
    ranked = sorted(enumerate(found), key=lambda item: item[0] >= 10 and item[1].valid)
    shown = [one for _, one in sorted(ranked[:_MOST_ROWS], key=lambda item: item[0])]
    header = ("Start", "Pilots", "Offset (Hz)", "SNR (dB)", "Gain (dB), by pilot", "State")
    print_table("", header, map(_row, shown))
    if len(found) > len(shown):
        print(f"{len(found) - len(shown)} more frames are listed by --json.")


def _row(one: Detection) -> tuple[str, ...]:
    state = ", ".join(one.problems) or "valid"
    if one.slip_samples is not None:
        state += f" of {one.slip_samples:+d}"
    if one.break_at is not None:
        state += f" near {one.break_at}"
    pilots = ", ".join(map(str, one.pilots))
    gains = "\n".join(map(_per_antenna, one.gain_db.T))
    return str(one.start), pilots, f"{one.cfo_hz:+.1f}", _per_antenna(one.snr_db), gains, state


def _per_antenna(values: Iterable[float]) -> str:
    values = list(values)
    if len(values) > _MOST_ANTENNAS:
        return f"{min(values):.1f} to {max(values):.1f}"
    return " ".join(f"{value:5.1f}".replace("nan", "  ?") for value in values)
