"""The methods by name. A new one is a function from `Problem` to `Design`, added to `METHODS`."""

from collections.abc import Callable

from testbed.errors import InputError
from testbed.solver.exact import optimal
from testbed.solver.problem import Problem
from testbed.solver.solution import Design

Method = Callable[[Problem], Design | None]
METHODS: dict[str, Method] = {"optimal": optimal}


def find_method(method: object) -> tuple[str, Method]:
    if isinstance(method, str) and method in METHODS:
        return method, METHODS[method]
    raise InputError(f"method {method!r} is unknown: use {', '.join(METHODS)}.")
