"""A testbed for coordinated multi-cell MIMO with low-resolution converters."""

import importlib
from typing import TYPE_CHECKING, Any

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
    from testbed.control.session import Session, run
    from testbed.offline.replay import replay
    from testbed.records.channels import read_channel
    from testbed.records.foreign.capture import read_capture
    from testbed.records.run import open_run
    from testbed.solver.problem import Problem, Solution
    from testbed.solver.solve import solve

__all__ = [
    "BusError",
    "ConvergenceError",
    "Error",
    "InfeasibleError",
    "InputError",
    "Problem",
    "RadioError",
    "Session",
    "Solution",
    "StorageError",
    "open_run",
    "read_capture",
    "read_channel",
    "replay",
    "run",
    "solve",
]

# Imported on first use, so that `testbed --help` does not wait for NumPy.
_MODULES = {
    "Problem": "solver.problem",
    "Session": "control.session",
    "Solution": "solver.problem",
    "open_run": "records.run",
    "read_capture": "records.foreign.capture",
    "read_channel": "records.channels",
    "replay": "offline.replay",
    "run": "control.session",
    "solve": "solver.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(importlib.import_module(f"testbed.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
