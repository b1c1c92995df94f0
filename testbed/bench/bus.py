"""The bench file's [bus] table."""

from pathlib import Path

from pydantic import Field

from testbed.bench.fields import Number, Table


class Bus(Table):
    deadline_s: Number = Field(default=10.0, gt=0, le=3600)  # for each request; captures get more
    keys: Path | None = None  # the folder that `testbed keys` writes
    events: str | None = None  # where a run publishes; by default a free port on loopback
