"""The bench file's [distributed] table."""

from pydantic import Field

from testbed.bench.fields import Table, Whole
from testbed.solver.distributed_station import DEFAULT_PILOTS, MAX_PILOTS, MAX_STEPS


class Distributed(Table):
    # The received vectors that a station uses in one step.
    pilots: Whole = Field(default=DEFAULT_PILOTS, ge=1, le=MAX_PILOTS)
    steps: Whole | None = Field(default=None, ge=1, le=MAX_STEPS)  # by default, from `pilots`
    downlink_steps: Whole = Field(default=30, ge=1, le=MAX_STEPS)
