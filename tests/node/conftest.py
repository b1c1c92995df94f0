from tests.bus.conftest import _own_runtime, _shared_bytecode

__all__ = ["_own_runtime", "_shared_bytecode"]
