"""A long run on a drifting channel, through node processes, the driver and the emulator.

python -m benchmarks.soak [ROUNDS]
"""

import sys
import tempfile

import numpy as np
import psutil

import testbed
from tests.trials import edited, errors_db

DOPPLER_HZ = 0.004


def footprint():
    """Megabytes, and open files and sockets, of the controller and all that it started."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(p.memory_info().rss for p in processes) / 1e6, sum(p.num_fds() for p in processes)


def main():
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    bench = edited("pluto", {"doppler_hz": DOPPLER_HZ}, recording={"every": 50})
    errors, soundings, powers_dbm, before = [], 0, [], psutil.Process().num_fds()
    with (
        tempfile.TemporaryDirectory() as folder,
        testbed.Session(bench, radios="emulated", rounds=rounds, out=folder) as session,
    ):
        for number in range(1, rounds + 1):
            session.push(session.solve())
            record = session.measure()
            errors.append(errors_db(record))
            soundings += record["sounded"]
            powers_dbm.append(record["uplink"]["total_power_dbm"])
            if number % max(rounds // 5, 1) == 0:
                print(
                    "round {}: {:.0f} MB, {} descriptors".format(number, *footprint()), flush=True
                )
    print(f"within 0.5 dB: {100 * np.mean(np.abs(errors) <= 0.5):.1f} %")
    print(f"soundings: {soundings}; uplink power moved by {np.ptp(powers_dbm):.1f} dB")
    print(f"descriptors left open: {psutil.Process().num_fds() - before}")


if __name__ == "__main__":
    main()
