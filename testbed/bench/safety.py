"""What a bench must say before anything may transmit."""

from testbed.bench.schema import Bench
from testbed.errors import InputError


def check_safety(bench: Bench) -> None:
    if bench.rf.connection == "cabled" and bench.rf.attenuation_db is None:
        raise InputError(
            "rf.attenuation_db is required on a cabled bench. Give the least loss from any "
            "transmit port to any receive port."
        )
