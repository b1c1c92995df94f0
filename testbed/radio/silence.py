"""Silencing a transmitter. Every step is tried, whatever became of the ones before it."""

from collections.abc import Callable, Iterable
from functools import partial

from testbed.errors import RadioError
from testbed.radio.layout import DDS_CORES, Layout
from testbed.radio.link import Attr, Link

Step = Callable[[], object]
_QUIETEST_DB = -89.75


def silencing_steps(link: Link, layout: Layout, drop_buffer: Step | None = None) -> list[Step]:
    """The order matters: when a buffer closes, the DDS takes over at whatever scale it has."""
    gains = layout.per_channel("hardwaregain", output=True)
    steps: list[Step] = [partial(link.ensure, gain, _QUIETEST_DB) for gain in gains]
    steps += [partial(link.ensure, scale, 0) for scale in layout.per_tone("scale")]
    if drop_buffer:
        steps.append(drop_buffer)
    for core in DDS_CORES[: layout.chips]:
        # This reads 0 during a buffer too, but only a write switches the DACs to zeros.
        source = Attr(core, "raw", "output", "altvoltage0")
        steps += [partial(link.write, source, 0), partial(link.verify, source, 0)]
    return steps


def power_down_steps(link: Link, layout: Layout) -> list[Step]:
    """Stops the LO's leakage too, at the cost of the transmitter's phase."""
    return [partial(link.ensure, tx_power_down(phy), 1) for phy in layout.phys]


def tx_power_down(phy: str) -> Attr:
    return Attr(phy, "powerdown", "output", "altvoltage1")


def run_all(steps: Iterable[Step]) -> None:
    """Raises only at the end. Even Ctrl-C waits until then."""
    failures: list[BaseException] = []
    for step in steps:
        for _ in range(2):
            try:
                step()
            except Exception as error:
                failures.append(error)
            except BaseException as interruption:
                failures.insert(0, interruption)
                continue
            break
    if failures and isinstance(failures[0], Exception):
        raise RadioError(
            f"{failures[0]} It may still be transmitting: run `testbed mute`, or switch it off."
        ) from failures[0]
    if failures:
        raise failures[0]
