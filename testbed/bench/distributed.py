"""The bench file's [distributed] table."""

from pydantic import Field

from testbed.bench.fields import Table, Whole


class Distributed(Table):
    pilots: Whole = Field(20, ge=1, le=1024)  # received vectors that a station uses in one step
