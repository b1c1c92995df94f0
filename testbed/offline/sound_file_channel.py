"""From detections to a channel that `solve` and `run` accept."""

import math
from collections.abc import Sequence

import numpy as np

from testbed.dsp.search.find import Detection
from testbed.dsp.search.pilot import Samples
from testbed.errors import InputError
from testbed.offline.sound_file import FileSounding

USER_RULES = ("pilots", "frames")
# Two frames whose channels across the antennas are less alike than this had different senders.
_SAME_SENDER = 0.9


def channel_from(
    sounding: FileSounding, users: str | None, cells: int, tx_power_dbm: float
) -> tuple[Samples, str]:
    """H, shaped (cells, antennas, all users) with |h|² in SNR per mW, and how it was made.

    With `users` as "pilots", each pilot is a user, measured by its best frame. With "frames",
    each occurrence is. Otherwise a pilot's frames are grouped by the direction they came from.
    """
    if not abs(tx_power_dbm) <= 200:
        raise InputError(f"--tx-power-dbm {tx_power_dbm}: give a power in dBm, such as -10.")
    chosen = []
    for pilot, name in enumerate(sounding.pilot_names):
        frames = [
            (one.start, column)
            for one in sounding.detections
            if one.valid and pilot in one.pilots
            if np.isfinite(column := _column(one, pilot)).all()
        ]
        if not frames:
            raise InputError(f"{name} has no valid frame, so there is no channel to write.")
        senders = _senders(frames, users, sounding.capture.antennas, name)
        chosen += [max(sender, key=lambda frame: np.linalg.norm(frame[1])) for sender in senders]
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


def _column(detection: Detection, pilot: int) -> Samples:
    """One pilot's channel, with each antenna's noise scaled to 1."""
    member = detection.pilots.index(pilot)
    phase = np.exp(1j * np.angle(detection.channel[:, member]))
    return np.asarray(10 ** (detection.pilot_snr_db[:, member] / 20) * phase)


def _senders(
    frames: Sequence[tuple[int, Samples]], users: str | None, antennas: int, name: str
) -> list[list[tuple[int, Samples]]]:
    if users == "pilots":
        return [list(frames)]
    if users == "frames":
        return [[frame] for frame in frames]
    senders: list[list[tuple[int, Samples]]] = []
    for frame in frames:
        same = next((one for one in senders if _alike(one[-1][1], frame[1]) > _SAME_SENDER), None)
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


def _alike(one: Samples, other: Samples) -> float:
    return float(abs(np.vdot(one, other)) / math.prod(map(np.linalg.norm, (one, other))))
