"""A researcher's own solver: finding it, calling it, and checking what it returns."""

import copy
import importlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import numpy as np

from testbed.errors import Error, InputError
from testbed.solver.baselines import with_power_control
from testbed.solver.model import Complex, Coupling, Real, unit_norm
from testbed.solver.problem import Problem, numbers
from testbed.solver.solution import Design, Solution

OwnSolver = Callable[[Problem], object]


def import_solver(name: str) -> OwnSolver:
    """`module:function`, from the current folder or from anything installed."""
    module_name, _, function_name = name.partition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module_name.split("."), function_name)):
        raise InputError(
            f"method {name!r}: write module:function, such as mine:solver for mine.py in the "
            "current folder."
        )
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            raise InputError(
                f"method {name}: there is no module {module_name} in the current folder or among "
                "the installed packages."
            ) from None
        raise InputError(f"method {name}: importing it raised {_described(error)}") from error
    finally:
        sys.path.remove(folder)
    function = getattr(module, function_name, None)
    if not callable(function):
        source = getattr(module, "__file__", None) or module_name
        raise InputError(f"method {name}: {source} has no function {function_name}.")
    return function  # type: ignore[no-any-return]


def run_solver(name: str, function: OwnSolver, problem: Problem) -> Design:
    """It returns beams, (beams, uplink power, downlink power), or a Solution."""
    try:
        # A copy, so that whatever it does to its input cannot change the result's SINRs.
        answer = function(copy.deepcopy(problem))
    except Error:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"method {name} raised {_described(error)}") from error
    if isinstance(answer, Solution):
        powers = answer.uplink_power, answer.downlink_power
        return _design(name, problem, answer.combiners, answer.precoders, *powers)
    if not isinstance(answer, tuple):
        return with_power_control(problem, _beams(name, answer, problem))
    if len(answer) != 3:
        raise InputError(
            f"method {name} returned {len(answer)} values: return the beams, or "
            "(beams, uplink power, downlink power)."
        )
    return _design(name, problem, answer[0], *answer)


def _design(
    name: str,
    problem: Problem,
    combiners: object,
    precoders: object,
    uplink: object,
    downlink: object,
) -> Design:
    uplink_beams, beams = _beams(name, combiners, problem), _beams(name, precoders, problem)
    uplink_mw = _powers(f"the uplink power from {name}", uplink, problem)
    downlink_mw = _powers(f"the downlink power from {name}", downlink, problem)
    # What is over a ceiling is turned down: a user alone, a station as a whole.
    excess = np.maximum(problem.antenna_load(beams, downlink_mw).max(axis=1) * (1 + 1e-12), 1)
    downlink_mw = downlink_mw / np.repeat(excess, beams.shape[2])
    return Design(
        uplink_beams,
        np.minimum(uplink_mw, problem.max_user_power_mw.ravel()),
        beams,
        downlink_mw,
        1,
    )


def _beams(name: str, value: object, problem: Problem) -> Complex:
    beams = numbers(f"the answer of {name}", value, "iufc").astype(np.complex128)
    shape = problem.network.own.shape
    if beams.shape != shape:
        raise InputError(
            f"method {name} returned beams of shape {beams.shape}; they must be "
            f"(cells, antennas, users), here {shape}."
        )
    if not np.isfinite(beams).all():
        raise InputError(f"method {name} returned beams that are not finite.")
    peak = abs(beams).max(axis=1, keepdims=True)
    beams = unit_norm(beams / np.where(peak > 0, peak, 1))
    share = Coupling.of(problem.network, beams).signal / problem.network.best_signal
    if share.min() < 1e-30:
        raise InputError(
            f"method {name} returned a beam that does not reach "
            f"{problem.names.user(int(share.argmin()))}: it is zero, or orthogonal to the channel."
        )
    return beams


def _powers(name: str, value: object, problem: Problem) -> Real:
    power_mw, shape = numbers(name, value).astype(np.float64), problem.target_db.shape
    if power_mw.shape not in (shape, (problem.target_db.size,)):
        raise InputError(f"{name} has shape {power_mw.shape}, not (cells, users), here {shape}.")
    if not (power_mw.min() >= 0 and power_mw.max() < 1e100):
        raise InputError(f"{name} must be in mW: finite, and not negative.")
    return power_mw.ravel()


def _described(error: BaseException) -> str:
    """The exception and the last line that it passed outside the libraries."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", sys.base_prefix + "/lib/python", __file__))
        and "site-packages" not in frame.filename
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
