import os
import sys

import pytest


@pytest.fixture(scope="module", autouse=True)
def _own_runtime(tmp_path_factory):
    """Keeps a module's runs and radio locks apart from the user's and from other modules'."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TESTBED_RUNTIME_DIR", str(tmp_path_factory.mktemp("runtime")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_bytecode(tmp_path_factory):
    """Lets the many child processes share bytecode, even where none may be written in the tree."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.dont_write_bytecode and "PYTHONPYCACHEPREFIX" not in os.environ:
            patch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.mktemp("bytecode")))
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        yield
