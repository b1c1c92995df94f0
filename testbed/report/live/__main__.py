"""Serves the page for the run in one process, until that process closes this one's input."""

import os
import sys
import time

from testbed.report.live.server import serving

_LAST_LOOK_S = 1.2  # for an open page to hear that the run has ended

if sys.platform != "win32":
    os.nice(10)
with serving(None, int(sys.argv[1])) as url:
    print(url, flush=True)
    sys.stdin.buffer.read()
    time.sleep(_LAST_LOOK_S)
