"""The keywords that stand in for a bench file's keys, with their types."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, TypeVar

from numpy.typing import NDArray

from testbed.solver.methods import MethodChoice

if TYPE_CHECKING:
    from testbed.bench.trial import Trial

Function = TypeVar("Function", bound=Callable[..., Any])
PathLike: TypeAlias = str | os.PathLike[str]
# One depth from 1 to 12, or "inf"; or one for each station.
Depths: TypeAlias = float | str | Sequence[float | str | None] | NDArray[Any]
# One SINR in dB, or "max"; or one for each user, flat or as (cells, users).
Targets: TypeAlias = float | str | Sequence[float] | Sequence[Sequence[float]] | NDArray[Any]


class SharedSettings(TypedDict, total=False):
    """The settings that a run and a sweep take in the same form. None leaves a key alone."""

    quantizer: str | None
    ignore_quantization: bool | None
    trim: bool | None
    objective: str | None
    rounds: int | None
    sounding: str | None
    downlink: str | None
    modulation: str | None
    payload: PathLike | None
    symbols: int | None
    pilot_symbols: int | None
    subcarriers: int | None
    added_noise_db: float | None
    bandwidth_hz: float | None
    carrier_hz: float | None
    oversampling: int | None
    max_power_dbm: float | None
    radios: str | None
    impairments: str | None
    faults: Mapping[str, float] | None
    channel_file: PathLike | None
    calibration: PathLike | None
    captures: str | None
    record_every: int | None
    pilots: int | None
    steps: int | None
    downlink_steps: int | None


class RunSettings(SharedSettings, total=False):
    """The settings of a run or a session. A sweep takes lists of the first four."""

    bits: Depths | None
    target_db: Targets | None
    method: MethodChoice | None
    seed: int | None
    compare: MethodChoice | Trial | Sequence[MethodChoice | Trial] | None


def lists_keywords(settings: type) -> Callable[[Function], Function]:
    """Make `help` and notebooks show each key of `**settings` as a keyword of its own."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        for name, kind in settings.__annotations__.items():
            keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            named.append(keyword.replace(annotation=kind.__forward_arg__))
        function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        return function

    return decorate
