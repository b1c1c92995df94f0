"""The methods by name. To add one, write a function from `Problem` to `Design` and list it here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial

from testbed.errors import InputError
from testbed.solver import baselines
from testbed.solver.custom import import_solver, run_solver
from testbed.solver.distributed import WITHIN_DB, distributed
from testbed.solver.exact import optimal
from testbed.solver.iteration import q_icomp
from testbed.solver.problem import Problem
from testbed.solver.reach import MET_WITHIN_DB
from testbed.solver.solution import Design


@dataclass(frozen=True)
class Method:
    """`design` returns None only with a proof that the targets are infeasible."""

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
    """The other methods draw nothing at random, so any seed suits them."""
    if method.design is distributed:
        return replace(method, design=partial(distributed, pilots=pilots, steps=steps, seed=seed))
    if pilots is not None or steps is not None:
        raise InputError(
            f"only the distributed method takes pilots and steps, and this is {method.name}. "
            "Leave them out, or choose that method."
        )
    return method


def find_method(method: object) -> Method:
    """From a name, a function, or "module:function"."""
    if callable(method):
        function_name = getattr(method, "__name__", type(method).__name__)
        name = f"{getattr(method, '__module__', 'own')}:{function_name}"
        return Method(name, partial(run_solver, name, method))
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    if isinstance(method, str) and ":" in method:
        return Method(method, partial(run_solver, method, import_solver(method)))
    close = get_close_matches(str(method).lower(), METHODS, n=1)
    raise InputError(
        f"method {method!r} is unknown{f' (did you mean {close[0]}?)' if close else ''}. "
        f"Use {', '.join(METHODS)}, or your own module:function."
    )
