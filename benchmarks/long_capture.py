"""How `testbed sound` scales with the length of a capture: python -m benchmarks.long_capture"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

LENGTHS = (500_000, 5_000_000)
PILOT_SAMPLES = 512
FRAME_SAMPLES = 10_000


def write_files(folder: Path, samples: int) -> None:
    """Write raw and CSV captures with a burst in every frame: 20 dB SNR, 2 % CFO."""
    rng = np.random.default_rng(0)
    pilot = np.exp(0.5j * np.pi * rng.integers(4, size=PILOT_SAMPLES))
    np.save(folder / "pilot.npy", pilot)
    frame = np.zeros(FRAME_SAMPLES, complex)
    frame[100 : 100 + PILOT_SAMPLES] = 400 * pilot * np.exp(0.04j * np.pi * np.arange(len(pilot)))
    with (folder / "a.ci16").open("wb") as raw, (folder / "a.csv").open("w") as text:
        text.write("real,imag\n")
        for _ in range(samples // FRAME_SAMPLES):
            counts = np.round(frame.view(float) + rng.normal(0, 28, 2 * len(frame))).astype("<i2")
            raw.write(counts.tobytes())
            text.write("%d,%d\n" * len(frame) % tuple(counts.tolist()))


def search(path: Path) -> dict[str, float]:
    """Return one search's CPU time, peak memory and valid frames. Call it in a fresh process."""
    from testbed.offline.sound_file import sound_file
    from testbed.records.foreign.capture import read_capture, read_pilot

    start = time.process_time()
    found = sound_file(read_capture(path), [read_pilot(path.parent / "pilot.npy")], rate_hz=1e6)
    return {
        "cpu_s": time.process_time() - start,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "frames": sum(one.valid for one in found.detections),
    }


def main() -> None:
    """Print how time and memory grow from the short capture to the long one."""
    results: dict[str, list[dict[str, float]]] = {"a.ci16": [], "a.csv": []}
    for samples in LENGTHS:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), samples)
            for name, runs in results.items():
                command = [sys.executable, "-m", "benchmarks.long_capture", f"{folder}/{name}"]
                runs.append(json.loads(subprocess.check_output(command)))
                if runs[-1]["frames"] != samples // FRAME_SAMPLES:
                    sys.exit(f"{name}: found {runs[-1]['frames']} frames in {samples} samples")
    for name, (short, long) in results.items():
        print(
            f"{Path(name).suffix[1:]}: {LENGTHS[0]:,} to {LENGTHS[1]:,} samples takes "
            f"{long['cpu_s'] / short['cpu_s']:.1f}× the time ({short['cpu_s']:.1f} s, "
            f"{long['cpu_s']:.1f} s) and {long['peak_mb'] / short['peak_mb']:.2f}× the memory "
            f"({short['peak_mb']:.0f} MB, {long['peak_mb']:.0f} MB)"
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(search(Path(sys.argv[1]))))
    else:
        main()
