"""Serve the live page for one process's run, until that process closes our standard input."""

import os
import sys
import time

from testbed.report.live.server import serving

_LINGER_S = 1.2  # the time for an open page to learn that the run has ended

if sys.platform != "win32":
    os.nice(10)
with serving(None, int(sys.argv[1])) as url:
    print(url, flush=True)
    sys.stdin.buffer.read()
    time.sleep(_LINGER_S)
