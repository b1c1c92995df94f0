import pytest

from testbed.sim.air import Air


@pytest.fixture
def airs(monkeypatch):
    """The simulated airs that the test's runs make."""
    made, make = [], Air.__init__
    monkeypatch.setattr(Air, "__init__", lambda air, bench: made.append(air) or make(air, bench))
    return made
