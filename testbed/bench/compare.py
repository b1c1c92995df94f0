"""Whether two benches are the same experiment."""

from collections.abc import Iterator
from typing import Any

# Where things are may change between two sittings. What is measured may not.
PLACES = ("bus", "calibration", "channel_file", "filter", "uri", "endpoint")


def first_difference(was: dict[str, Any], now: dict[str, Any]) -> tuple[str, Any, Any] | None:
    """The key and both values, given two benches' tables."""
    old, new = dict(_leaves(was)), dict(_leaves(now))
    changed = (key for key in old | new if old.get(key) != new.get(key))
    return next(((key, old.get(key), new.get(key)) for key in changed), None)


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name in (name for name in value if name not in PLACES):
            yield from _leaves(value[name], f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _leaves(item, f"{key}[{number}]")
    else:
        yield key, value
