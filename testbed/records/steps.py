"""A step: one set of weights on every node, and the captures taken under it."""

from collections.abc import Mapping
from dataclasses import dataclass

from testbed.dsp.chain import Weights
from testbed.model.arrays import Complex, Words
from testbed.model.devices import RadioSettings


@dataclass(frozen=True, eq=False)
class Capture:
    weights_number: int  # the weights that were in force
    settings: RadioSettings  # read back from the radio
    streams: Complex  # what `receive_streams` makes of the words
    words: Words | None  # the full-resolution capture, unless it was left at the node
    level_dbfs: tuple[float, ...]
    clipped: bool
    retakes: int
    time_s: float  # since 1970, by the node's clock


@dataclass(frozen=True, eq=False)
class Step:
    number: int  # counts through a whole run, resumed or not
    purpose: str  # such as "noise" or "uplink-pilots"; part of a file name
    period: int  # of the captures, in symbols
    weights: Mapping[str, Weights]  # of every node, by name
    settings: Mapping[str, RadioSettings]  # of every node, read back under those weights
    captures: Mapping[str, Capture]  # of the nodes that listened
