import sys

import pytest


@pytest.fixture(scope="session", autouse=True)
def _own_runtime(tmp_path_factory):
    """Keeps these runs apart from the user's, and lets the many processes share bytecode."""
    folder = tmp_path_factory.mktemp("bus")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TESTBED_RUNTIME_DIR", str(folder / "runtime"))
        if sys.dont_write_bytecode:
            patch.setenv("PYTHONPYCACHEPREFIX", str(folder / "bytecode"))
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        yield
