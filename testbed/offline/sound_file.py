"""`testbed sound`: finding pilots in another tool's capture, and writing the results."""

import math
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.linalg import norm
from pydantic import BaseModel, BeforeValidator

from testbed._text import abridged
from testbed.dsp.search.detection import Detection, find_pilots
from testbed.dsp.search.pilot import MIN_SAMPLES, Group, Pilot, prepare_pilot
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.channels import CHANNEL_FORMAT
from testbed.records.files import commit_bytes, json_bytes, make_folder, npz_bytes
from testbed.records.foreign.capture import Capture

MAX_PILOTS = 16
MAX_PILOT_SAMPLES = 1 << 18  # the number of pilots times the longest
MAX_FRAME_VALUES = 1 << 21  # the number of antennas times the longest pilot
DETECTIONS_FORMAT = 1
_FILE_SUFFIXES = (".npy", ".mat", ".csv", ".json")  # An --out with one of these is no folder.
_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")
# Two frames have the same sender if their channels' correlation, |aᴴb| / (‖a‖ ‖b‖), is above this.
_SAME_SENDER_CORRELATION = 0.9
_Frames = list[tuple[int, Complex]]  # each frame's start, and its channel (antennas,)


@dataclass(frozen=True)
class PilotFile:
    """Where a pilot came from, and its length at the capture's rate."""

    name: str
    samples: int


@dataclass(frozen=True)
class FileSounding:
    """The frames found in one capture, and notes on what had to be assumed."""

    capture: Capture
    rate_hz: float
    pilots: tuple[PilotFile, ...]
    detections: tuple[Detection, ...]
    notes: tuple[str, ...]


def sound_file(
    capture: Capture,
    pilots: Sequence[Capture],
    *,
    rate_hz: float | None = None,
    max_cfo_hz: float | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> FileSounding:
    """Find every frame of the pilots. `progress` is told what share of the capture is done."""
    notes = [note for file in (capture, *pilots) for note in file.notes]
    rate_hz = _choose_rate(capture, rate_hz, notes)
    if max_cfo_hz is not None and not max_cfo_hz >= 0:
        raise InputError(f"--max-cfo-hz {max_cfo_hz}: give a number of hertz from 0 up.")
    _check_sizes(capture, pilots, rate_hz)
    names, waves = [], []
    for file in pilots:
        for number, wave in enumerate(_read_at_rate(file, rate_hz, notes)):
            names.append(f"{file.path}[{number}]" if file.antennas > 1 else str(file.path))
            waves.append(wave)
        if file.antennas > 1:
            notes.append(f"{file.path}: each of its {file.antennas} channels is taken as a pilot.")
    prepared = _prepare_pilots(names, waves, notes)

    def read(start: int, stop: int) -> Complex:
        progress(start / capture.samples)
        return capture.read(start, stop)

    found = find_pilots(read, capture.samples, prepared, rate_hz, max_cfo_hz)
    for name, pilot in zip(names, prepared, strict=True):
        if len(pilot) > capture.samples + 2:
            notes.append(f"{name} is longer than the capture, so no frame of it can be whole.")
    if any(one.valid and (one.snr_db > one.sinad_db + 10).any() for one in found):
        notes.append(
            "Something that repeats with the pilot is over 10 dB above the noise: strong "
            "distortion, or a transmitter whose pilot was not given. See sinad_db."
        )
    files = tuple(map(PilotFile, names, map(len, waves)))
    return FileSounding(capture, rate_hz, files, tuple(found), tuple(notes))


def _choose_rate(capture: Capture, rate_hz: float | None, notes: list[str]) -> float:
    if rate_hz is None:
        if capture.rate_hz is None:
            raise InputError(
                f"{capture.path} has no sample rate, and carrier offsets need one. "
                "Give it in hertz, as in --rate 3e6."
            )
        return capture.rate_hz
    if not 0 < rate_hz < math.inf:
        raise InputError(f"--rate {rate_hz:g}: give a positive number of hertz, such as 3e6.")
    if capture.rate_hz and not math.isclose(capture.rate_hz, rate_hz, rel_tol=1e-6):
        notes.append(f"--rate {rate_hz:g} overrides the {capture.rate_hz:g} Hz in {capture.path}.")
    return rate_hz


def _resampling_ratio(file: Capture, rate_hz: float) -> Fraction:
    ratio = rate_hz / (file.rate_hz or rate_hz)
    if not 1e-3 < ratio < 1e3:
        raise InputError(
            f"{file.path} is sampled at {file.rate_hz:g} Hz and the capture at {rate_hz:g} Hz. "
            "Check --rate, which is in hertz."
        )
    return Fraction(ratio).limit_denominator(1000)


def _check_sizes(capture: Capture, pilots: Sequence[Capture], rate_hz: float) -> None:
    count = sum(file.antennas for file in pilots)
    if not 1 <= count <= MAX_PILOTS:
        raise InputError(f"There are {count} pilots. Give from 1 to {MAX_PILOTS}, with --pilot.")
    limit = min(MAX_PILOT_SAMPLES // count, MAX_FRAME_VALUES // capture.antennas)
    for file in pilots:
        if (samples := int(file.samples * _resampling_ratio(file, rate_hz))) > limit:
            raise InputError(
                f"{file.path} has {samples:,} samples, and with {count} pilot(s) and "
                f"{capture.antennas} antenna(s) the limit is {limit:,}. Use a part of it, and "
                "check that the capture and the pilot are not swapped."
            )


def _read_at_rate(file: Capture, rate_hz: float, notes: list[str]) -> Complex:
    ratio = _resampling_ratio(file, rate_hz)
    if ratio == 1:
        return file.read()
    from scipy.signal import resample_poly  # slow to import

    notes.append(f"{file.path}: resampled from {file.rate_hz:g} Hz to the capture's {rate_hz:g}.")
    return np.asarray(resample_poly(file.read(), ratio.numerator, ratio.denominator, axis=1))


def _prepare_pilots(names: list[str], waves: list[Complex], notes: list[str]) -> Group:
    pilots: list[Pilot] = []
    for name, wave in zip(names, waves, strict=True):
        pilot = prepare_pilot(len(pilots), wave) if np.abs(wave).max() > 1e-100 else None
        if pilot is None or len(pilot) < MIN_SAMPLES:
            raise InputError(
                f"{name} has {len(pilot or ())} samples apart from silence, and a pilot needs at "
                f"least {MIN_SAMPLES}. Check that it is the right file and variable."
            )
        for other in pilots:
            comparable = (other.lead, len(other)) == (pilot.lead, len(pilot))
            if comparable and abs(np.vdot(other.samples, pilot.samples)) > 0.99 * len(pilot):
                raise InputError(
                    f"{names[other.number]} and {name} are the same waveform, so nothing can tell "
                    "them apart. Give it once: every occurrence is found."
                )
        if pilot.chirp_rate is not None:
            notes.append(
                f"{name} is a chirp, a Zadoff-Chu sequence or a tone, in which a delay can pass "
                "for a carrier offset. Where both fit, the smaller offset is given."
            )
        pilots.append(pilot)
    return tuple(pilots)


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
    """The options of `testbed sound` that say where to write and how to make the channel."""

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
        """Refuse, before the search begins, any output that would fail or destroy a file."""
        if self.users not in (None, "pilots", "frames"):
            raise InputError(f"--users {self.users}: give pilots or frames.")
        if self.plot and self.plot.suffix.lower() not in _IMAGE_SUFFIXES:
            raise InputError(f"--plot {self.plot}: end the name in {', '.join(_IMAGE_SUFFIXES)}.")
        folder = self._folder
        if folder and (folder.is_file() or folder.suffix.lower() in _FILE_SUFFIXES):
            raise InputError(f"--out {folder}: give a folder, or a channel file ending in .npz.")
        if folder and _holds_other_results(folder):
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
        """Write the files, and `say` each. `draw` returns the figure as "png", "pdf" or "svg"."""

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
            H, description = channel_from(sounding, self.users, self.cells, self.tx_power_dbm)
        except InputError as error:
            if not folder:
                raise
            self._channel.unlink(missing_ok=True)  # An older one would pass for this capture's.
            say(f"Note: no channel file. {error}")
            return
        save(self._channel, npz_bytes({"format": CHANNEL_FORMAT, "H": H}))
        say(description)


def _holds_other_results(folder: Path) -> bool:
    if (folder / "result.json").exists():
        return True
    return (folder / "channel.npz").exists() and not (folder / "detections.json").exists()


def _is_sounded_channel(path: Path) -> bool:
    """Return whether `testbed sound` wrote the file, and so may replace it."""
    in_a_run = path.name == "channel.npz" and path.with_name("result.json").exists()
    if in_a_run or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return sorted(archive.namelist()) == ["H.npy", "format.npy"]


def channel_from(
    sounding: FileSounding, users: str | None, cells: int, tx_power_dbm: float
) -> tuple[Complex, str]:
    """Return H (cells, antennas, all users), with |h|² in SNR per mW, and how it was made.

    If `users` is "pilots", each pilot is a user, and is measured by its strongest frame. If it is
    "frames", each frame is a user. Otherwise a pilot's frames are grouped into users by the
    direction that they came from.
    """
    if not abs(tx_power_dbm) <= 200:
        raise InputError(f"--tx-power-dbm {tx_power_dbm}: give a power in dBm, such as -10.")
    chosen = []
    for pilot, file in enumerate(sounding.pilots):
        frames = [
            (one.start, column)
            for one in sounding.detections
            if one.valid and pilot in one.pilots
            if np.isfinite(column := _whitened_channel(one, pilot)).all()
        ]
        if not frames:
            raise InputError(f"{file.name} has no valid frame, so there is no channel to write.")
        senders = _frames_by_sender(frames, users, sounding.capture.antennas, file.name)
        chosen += [max(sender, key=lambda frame: norm(frame[1])) for sender in senders]
    H = np.stack([column for _, column in chosen], 1) * 10 ** (-tx_power_dbm / 20)
    if cells < 1 or H.shape[0] % cells or H.shape[1] % cells:
        raise InputError(
            f"{H.shape[0]} antennas and {H.shape[1]} users do not split into {cells} equal cells. "
            "Change --cells, or choose antennas with --slice."
        )
    starts = abridged(list(dict.fromkeys(start for start, _ in chosen)), 16)
    description = (
        f"The channel has {len(chosen)} user(s), from the frames at {starts}, taken as sent at "
        f"{tx_power_dbm:g} dBm. --users and --tx-power-dbm change that."
    )
    return H.reshape(cells, -1, len(chosen)), description


def _whitened_channel(detection: Detection, pilot: int) -> Complex:
    """Return one pilot's channel, (antennas,), with each antenna's noise scaled to 1."""
    member = detection.pilots.index(pilot)
    phase = np.exp(1j * np.angle(detection.channel[:, member]))
    return np.asarray(10 ** (detection.pilot_snr_db[:, member] / 20) * phase)


def _frames_by_sender(
    frames: _Frames, users: str | None, antennas: int, name: str
) -> list[_Frames]:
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
    return bool(abs(np.vdot(one, other)) > _SAME_SENDER_CORRELATION * norm(one) * norm(other))
