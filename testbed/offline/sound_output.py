"""What `testbed sound` stores: `detections.json`, a channel for `solve` and `run`, and figures."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.linalg import norm
from pydantic import BaseModel, BeforeValidator

from testbed.dsp.search.detection import Detection
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.offline.sound_file import FileSounding, PilotFile
from testbed.records.channels import CHANNEL_FORMAT
from testbed.records.files import commit_bytes, json_bytes, make_folder, npz_bytes

DETECTIONS_FORMAT = 1
_FILE_SUFFIXES = (".npy", ".mat", ".csv", ".json")  # surely not meant as a folder
_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")
# Two frames whose channels across the antennas are less alike than this had different senders.
_SAME_SENDER = 0.9
_Frames = list[tuple[int, Complex]]  # each one's start, and its channel (antennas,)


def _rounded(values: Any) -> Any:
    return values.round(2).tolist() if isinstance(values, np.ndarray) else values


_Values = Annotated[list[float | None], BeforeValidator(_rounded)]


class DetectionRecord(BaseModel, frozen=True, from_attributes=True):
    """A `Detection` as it is stored: arrays to two decimals, by antenna and then by pilot."""

    start: int
    pilots: list[int]
    cfo_hz: float
    snr_db: _Values
    valid: bool
    problems: list[str]
    break_at: int | None
    slip_samples: int | None
    sinad_db: _Values
    gain_db: list[_Values]
    phase_deg: list[_Values]
    delay_samples: list[_Values]


class DetectionsFile(BaseModel, frozen=True):
    """The contents of `detections.json`, which `--json` also prints."""

    format: int = DETECTIONS_FORMAT
    capture: str
    samples: int
    antennas: int
    rate_hz: float
    pilots: list[PilotFile]
    notes: list[str]
    detections: list[DetectionRecord]


def detections_file(sounding: FileSounding) -> DetectionsFile:
    """Return a sounding in its stored form."""
    return DetectionsFile(
        capture=str(sounding.capture.path),
        samples=sounding.capture.samples,
        antennas=sounding.capture.antennas,
        rate_hz=sounding.rate_hz,
        pilots=list(sounding.pilots),
        notes=list(sounding.notes),
        detections=[DetectionRecord.model_validate(one) for one in sounding.detections],
    )


@dataclass(frozen=True)
class Outputs:
    """Where `testbed sound` writes, and how it makes the channel: its options of these names."""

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
        """Refuse before the search what would fail, or destroy something, after it."""
        if self.users not in (None, "pilots", "frames"):
            raise InputError(f"--users {self.users}: give pilots or frames.")
        if self.plot and self.plot.suffix.lower() not in _IMAGE_SUFFIXES:
            raise InputError(f"--plot {self.plot}: end the name in {', '.join(_IMAGE_SUFFIXES)}.")
        folder = self._folder
        if folder and (folder.is_file() or folder.suffix.lower() in _FILE_SUFFIXES):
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

    def write(
        self,
        sounding: FileSounding,
        draw: Callable[[FileSounding, str], bytes],
        say: Callable[[str], None],
    ) -> None:
        """Write the files and `say` each. `draw` returns the figure as "png", "pdf" or "svg"."""

        def save(path: Path, data: bytes) -> None:
            commit_bytes(make_folder(path.parent) / path.name, data)
            say(f"Wrote {path}.")

        plots = [self.plot] if self.plot else []
        if folder := self._folder:
            plots.append(folder / "detections.png")
            save(folder / "detections.json", json_bytes(detections_file(sounding).model_dump()))
        for path in plots:
            save(path, draw(sounding, path.suffix.lower()[1:]))
        if not self._channel:
            return
        try:
            H, how = channel_from(sounding, self.users, self.cells, self.tx_power_dbm)
        except InputError as error:
            if not folder:
                raise
            self._channel.unlink(missing_ok=True)  # it would pass for this capture's
            say(f"Note: no channel file. {error}")
            return
        save(self._channel, npz_bytes({"format": CHANNEL_FORMAT, "H": H}))
        say(how)


def _is_sounded_channel(path: Path) -> bool:
    """Whether this command wrote the file, and so may replace it."""
    in_a_run = path.name == "channel.npz" and path.with_name("result.json").exists()
    if in_a_run or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return sorted(archive.namelist()) == ["H.npy", "format.npy"]


def channel_from(
    sounding: FileSounding, users: str | None, cells: int, tx_power_dbm: float
) -> tuple[Complex, str]:
    """Return H (cells, antennas, all users), with |h|² in SNR per mW, and how it was made.

    With `users` as "pilots", each pilot is a user, measured by its best frame. With "frames",
    each occurrence is. Otherwise a pilot's frames are grouped by the direction they came from.
    """
    if not abs(tx_power_dbm) <= 200:
        raise InputError(f"--tx-power-dbm {tx_power_dbm}: give a power in dBm, such as -10.")
    chosen = []
    for pilot, file in enumerate(sounding.pilots):
        frames = [
            (one.start, column)
            for one in sounding.detections
            if one.valid and pilot in one.pilots
            if np.isfinite(column := _column(one, pilot)).all()
        ]
        if not frames:
            raise InputError(f"{file.name} has no valid frame, so there is no channel to write.")
        senders = _senders(frames, users, sounding.capture.antennas, file.name)
        chosen += [max(sender, key=lambda frame: norm(frame[1])) for sender in senders]
    H = np.stack([column for _, column in chosen], 1) * 10 ** (-tx_power_dbm / 20)
    if cells < 1 or H.shape[0] % cells or H.shape[1] % cells:
        raise InputError(
            f"{H.shape[0]} antennas and {H.shape[1]} users do not split into {cells} equal cells. "
            "Change --cells, or choose antennas with --slice."
        )
    used = list(dict.fromkeys(str(start) for start, _ in chosen))
    starts = ", ".join(used[:16]) + ", …" * (len(used) > 16)
    how = (
        f"The channel has {len(chosen)} user(s), from the frames at {starts}, taken as sent at "
        f"{tx_power_dbm:g} dBm. --users and --tx-power-dbm change that."
    )
    return H.reshape(cells, -1, len(chosen)), how


def _column(detection: Detection, pilot: int) -> Complex:
    """One pilot's channel, with each antenna's noise scaled to 1."""
    member = detection.pilots.index(pilot)
    phase = np.exp(1j * np.angle(detection.channel[:, member]))
    return np.asarray(10 ** (detection.pilot_snr_db[:, member] / 20) * phase)


def _senders(frames: _Frames, users: str | None, antennas: int, name: str) -> list[_Frames]:
    if users == "pilots":
        return [frames]
    if users == "frames":
        return [[frame] for frame in frames]
    senders: list[_Frames] = []
    for frame in frames:
        same = next((one for one in senders if _is_parallel(one[-1][1], frame[1])), None)
        if same:
            same.append(frame)
        elif len(senders) < antennas:
            senders.append([frame])
        else:
            raise InputError(
                f"The frames of {name} come from more directions than there are antennas. Give "
                "--users pilots if one user sent them all, or --users frames for a user each."
            )
    return senders


def _is_parallel(one: Complex, other: Complex) -> bool:
    return bool(abs(np.vdot(one, other)) > _SAME_SENDER * norm(one) * norm(other))
