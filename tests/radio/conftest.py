from contextlib import ExitStack

import pytest

from tests.radio.helpers import open_lab


@pytest.fixture
def lab():
    with ExitStack() as stack:
        yield lambda *board, **keys: stack.enter_context(open_lab(*board, **keys))
