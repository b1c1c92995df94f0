"""A testbed for coordinated multi-cell MIMO with low-resolution converters."""

import importlib
from typing import TYPE_CHECKING

from testbed.errors import (
    BusError,
    ConvergenceError,
    Error,
    InfeasibleError,
    InputError,
    RadioError,
    StorageError,
)

if TYPE_CHECKING:
    from testbed.bench.trial import Trial
    from testbed.control.session import Session, run
    from testbed.offline.replay import replay
    from testbed.records.channels import read_channel
    from testbed.records.foreign.capture import read_capture
    from testbed.records.result import Result, TrialResult
    from testbed.records.run import open_run
    from testbed.records.sweep import SweepResult
    from testbed.solver.problem import Problem, Solution
    from testbed.solver.solve import solve
    from testbed.study.sweep.run import sweep

__all__ = [
    "BusError",
    "ConvergenceError",
    "Error",
    "InfeasibleError",
    "InputError",
    "Problem",
    "RadioError",
    "Result",
    "Session",
    "Solution",
    "StorageError",
    "SweepResult",
    "Trial",
    "TrialResult",
    "open_run",
    "read_capture",
    "read_channel",
    "replay",
    "run",
    "solve",
    "sweep",
]

# These are imported on first use, so that `testbed --help` does not wait for NumPy.
_MODULES = {
    "Problem": "solver.problem",
    "Result": "records.result",
    "Session": "control.session",
    "Solution": "solver.problem",
    "SweepResult": "records.sweep",
    "Trial": "bench.trial",
    "TrialResult": "records.result",
    "open_run": "records.run",
    "read_capture": "records.foreign.capture",
    "read_channel": "records.channels",
    "replay": "offline.replay",
    "run": "control.session",
    "solve": "solver.solve",
    "sweep": "study.sweep.run",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'testbed' has no attribute {name!r}")
        return getattr(importlib.import_module(f"testbed.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
