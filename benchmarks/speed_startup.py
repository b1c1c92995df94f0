"""How long the command takes to answer."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.timing import Figure, best_times


def measure() -> list[Figure]:
    quietly = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    help_s, numpy_s = best_times(
        partial(quietly, [Path(sys.executable).with_name("testbed"), "--help"]),
        partial(quietly, [sys.executable, "-c", "import numpy"]),
    )
    return [Figure("testbed --help", "importing NumPy", help_s, numpy_s, at_most=3)]
