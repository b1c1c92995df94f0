from tests.bus.conftest import _own_runtime

__all__ = ["_own_runtime"]
