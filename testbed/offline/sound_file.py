"""The sounder for files: anyone's capture and pilots in, detections out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from testbed.dsp.search.detection import Detection, find_pilots
from testbed.dsp.search.pilot import MIN_SAMPLES, Group, Pilot, prepare_pilot
from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.records.foreign.capture import Capture

MAX_PILOTS = 16
MAX_PILOT_SAMPLES = 1 << 18  # the number of pilots times the longest
MAX_FRAME_VALUES = 1 << 21  # the number of antennas times the longest pilot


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
    rate_hz = _settle_rate(capture, rate_hz, notes)
    if max_cfo_hz is not None and not max_cfo_hz >= 0:
        raise InputError(f"--max-cfo-hz {max_cfo_hz}: give a number of hertz from 0 up.")
    _check_sizes(capture, pilots, rate_hz)
    names, waves = [], []
    for file in pilots:
        for number, wave in enumerate(_at_rate(file, rate_hz, notes)):
            names.append(f"{file.path}[{number}]" if file.antennas > 1 else str(file.path))
            waves.append(wave)
        if file.antennas > 1:
            notes.append(f"{file.path}: each of its {file.antennas} channels is taken as a pilot.")
    prepared = _prepare(names, waves, notes)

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


def _settle_rate(capture: Capture, rate_hz: float | None, notes: list[str]) -> float:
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


def _resampling(file: Capture, rate_hz: float) -> Fraction:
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
        if (samples := int(file.samples * _resampling(file, rate_hz))) > limit:
            raise InputError(
                f"{file.path} has {samples:,} samples, and with {count} pilot(s) and "
                f"{capture.antennas} antenna(s) the limit is {limit:,}. Use a part of it, and "
                "check that the capture and the pilot are not swapped."
            )


def _at_rate(file: Capture, rate_hz: float, notes: list[str]) -> Complex:
    ratio = _resampling(file, rate_hz)
    if ratio == 1:
        return file.read()
    from scipy.signal import resample_poly  # slow to import

    notes.append(f"{file.path}: resampled from {file.rate_hz:g} Hz to the capture's {rate_hz:g}.")
    return np.asarray(resample_poly(file.read(), ratio.numerator, ratio.denominator, axis=1))


def _prepare(names: list[str], waves: list[Complex], notes: list[str]) -> Group:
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
