"""The bench file's [bus] table."""

from pathlib import Path

from pydantic import Field

from testbed.bench.fields import Number, Table


class Bus(Table):
    deadline_s: Number = Field(10.0, gt=0, le=3600)
    keys: Path | None = None  # the folder that `testbed keys` writes
