from tests.radio.conftest import lab

__all__ = ["lab"]
