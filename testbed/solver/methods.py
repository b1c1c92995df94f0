"""The methods by name, and a researcher's own: finding it, calling it and checking its answer.

To add a method, write a function from `Problem` to `Design` and list it in `METHODS`.
"""

import copy
import importlib
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np

from testbed.errors import Error, InputError
from testbed.model.arrays import Complex, Real
from testbed.solver import baselines
from testbed.solver.channel import numbers
from testbed.solver.distributed import WITHIN_DB, distributed
from testbed.solver.limits import MET_WITHIN_DB
from testbed.solver.model import Coupling, unit_norm
from testbed.solver.optimal import optimal, q_icomp
from testbed.solver.power import under_ceilings
from testbed.solver.problem import Design, Problem, Solution

OwnSolver = Callable[[Problem], object]
MethodChoice = str | OwnSolver


@dataclass(frozen=True)
class Method:
    """A named way to design beams. `design` returns None only with a proof of infeasibility."""

    name: str
    design: Callable[[Problem], Design | None]
    met_within_db: float = MET_WITHIN_DB


METHODS = {
    method.name: method
    for method in (
        Method("optimal", optimal),
        Method("q-icomp", q_icomp),
        Method("q-percell", baselines.q_percell),
        Method("distributed", distributed, WITHIN_DB),
        Method("zf", baselines.zero_forcing),
        Method("mrt", baselines.mrt),
    )
}


def with_pilots(method: Method, pilots: int | None, steps: int | None, seed: int) -> Method:
    """Give the distributed method these settings. Other methods accept only a seed, unused."""
    if method.design is distributed:
        return replace(method, design=partial(distributed, pilots=pilots, steps=steps, seed=seed))
    if pilots is not None or steps is not None:
        raise InputError(
            f"only the distributed method takes pilots and steps, and this is {method.name}. "
            "Leave them out, or choose that method."
        )
    return method


def find_method(method: object) -> Method:
    """Return the method for a name, a function, or "module:function"."""
    if callable(method):
        name = _function_name(method)
        return Method(name, partial(_run_solver, name, method))
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    if isinstance(method, str) and ":" in method:
        return Method(method, partial(_run_solver, method, _import_solver(method)))
    close = get_close_matches(str(method).lower(), METHODS, n=1)
    raise InputError(
        f"method {method!r} is unknown{f' (did you mean {close[0]}?)' if close else ''}. "
        f"Use {', '.join(METHODS)}, or your own module:function."
    )


def _function_name(function: object) -> str:
    """Return "module:function", followed by the arguments that a `functools.partial` has bound."""
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        bound = [_argument_text(value) for value in function.args]
        bound += [f"{key}={_argument_text(value)}" for key, value in function.keywords.items()]
        return f"{_function_name(function.func)}({', '.join(bound)})"
    name = getattr(function, "__name__", type(function).__name__)
    return f"{getattr(function, '__module__', 'own')}:{name}"


def _argument_text(value: object) -> str:
    """Return a number or a word as it is. Other values print differently in each process."""
    return str(value) if value is None or np.isscalar(value) else "…"


def _import_solver(name: str) -> OwnSolver:
    """Import `module:function`, from the current folder or from anything installed."""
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
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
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


def _run_solver(name: str, function: OwnSolver, problem: Problem) -> Design:
    """Call a solver, which returns beams, (beams, uplink power, downlink power) or a Solution."""
    try:
        # A copy, so that whatever it does to its input cannot change the result's SINRs.
        answer = function(copy.deepcopy(problem))
    except Error:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"method {name} raised {_described(error)}") from error
    if isinstance(answer, Solution):
        combiners, precoders = answer.combiners, answer.precoders
        uplink, downlink = answer.uplink_subcarrier_power, answer.downlink_subcarrier_power
        uplink = answer.uplink_power if uplink is None else uplink
        downlink = answer.downlink_power if downlink is None else downlink
    elif not isinstance(answer, tuple):
        return baselines.with_power_control(problem, _checked_beams(name, answer, problem))
    elif len(answer) == 3:
        combiners, uplink, downlink = answer
        precoders = combiners
    else:
        raise InputError(
            f"method {name} returned {len(answer)} values: return the beams, or "
            "(beams, uplink power, downlink power)."
        )
    uplink_beams = _checked_beams(name, combiners, problem)
    beams = _checked_beams(name, precoders, problem)
    uplink_mw = _checked_powers(f"the uplink power from {name}", uplink, problem)
    downlink_mw = _checked_powers(f"the downlink power from {name}", downlink, problem)
    # A user over its ceiling is turned down, and so is a whole station with an antenna over.
    network = problem.network
    if network.band:
        uplink_mw = uplink_mw / np.maximum(problem.user_load(uplink_mw) * (1 + 1e-12), 1)
    else:
        uplink_mw = np.minimum(uplink_mw, network.flat(problem.max_user_power_mw))
    load = problem.antenna_load(beams, downlink_mw) * (1 + 1e-12)
    downlink_mw = under_ceilings(network.topology, downlink_mw, load)
    return Design(uplink_beams, uplink_mw, beams, downlink_mw, steps=1)


def _checked_beams(name: str, value: object, problem: Problem) -> Complex:
    """Return a researcher's beams with unit norm, as (…, cells, antennas, users)."""
    beams: Complex = numbers(f"the answer of {name}", value, "iufc").astype(np.complex128)
    network, mask = problem.network, problem.network.topology.beam_mask
    if beams.shape not in (mask.shape, mask.shape + network.band):
        raise InputError(
            f"method {name} returned beams of shape {beams.shape}; they must be "
            f"(cells, antennas, users{_band_axis(problem)}), here {mask.shape + network.band}."
        )
    beams[~mask] = 0
    if beams.ndim > mask.ndim:
        beams = network.band_first(beams)
    beams = np.broadcast_to(beams, network.own.shape)
    if not np.isfinite(beams).all():
        raise InputError(f"method {name} returned beams that are not finite.")
    peak = abs(beams).max(axis=-2, keepdims=True)
    beams = unit_norm(beams / np.where(peak > 0, peak, 1))
    share = Coupling.of(network, beams).signal / network.best_signal
    if share.min() < 1e-30:
        subcarrier, user = divmod(int(share.argmin()), share.shape[-1])
        where = f" on subcarrier {subcarrier}" if network.band else ""
        raise InputError(
            f"method {name} returned a beam that does not reach {problem.names.user(user)}"
            f"{where}: it is zero, or orthogonal to the channel."
        )
    return beams


def _checked_powers(name: str, value: object, problem: Problem) -> Real:
    """Return a researcher's powers in mW, as (…, all users)."""
    power_mw, network = numbers(name, value).astype(np.float64), problem.network
    users, band, count = network.topology.user_mask, network.band, len(network.slots)
    if power_mw.shape in (users.shape, users.shape + band):
        power_mw = power_mw[users]
    if power_mw.shape not in ((count,), (count, *band)):
        raise InputError(
            f"{name} has shape {power_mw.shape}, not (cells, users{_band_axis(problem)}), here "
            f"{users.shape + band}."
        )
    if not (power_mw.min() >= 0 and power_mw.max() < 1e100):
        raise InputError(f"{name} must be in mW: finite, and not negative.")
    return np.broadcast_to(power_mw.T, problem.target.shape).copy()


def _band_axis(problem: Problem) -> str:
    return ", subcarriers" if problem.network.band else ""


def _described(error: BaseException) -> str:
    """Return an exception's text, with the last line that it passed in the researcher's code."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", sys.base_prefix + "/lib/python", __file__))
        and "site-packages" not in frame.filename
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
