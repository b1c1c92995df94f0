import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# A shell's background job ignores Ctrl-C, and so would every command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


def _own_runtime():
    """Keep the runs and radio locks of this scope apart from the user's and from all others."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("TESTBED_RUNTIME_DIR", folder)
        yield


# Shared fixtures start runs too, before any test's own folder is set.
_runtime_of_session = pytest.fixture(_own_runtime, scope="session", autouse=True)
_runtime_of_module = pytest.fixture(_own_runtime, scope="module", autouse=True)
_runtime_of_test = pytest.fixture(_own_runtime, autouse=True)


@pytest.fixture(scope="session")
def reference_data():
    """Other people's measurements, which are not part of the project."""
    folder = os.environ.get("TESTBED_REFERENCE_DATA")
    if not folder:
        pytest.skip("TESTBED_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def python():
    """The words that start a Python with the package already imported. See `forked.py`."""
    if sys.platform != "linux":  # Elsewhere the system's libraries may not survive a fork.
        yield [sys.executable]
        return
    script = str(Path(__file__).with_name("forked.py"))
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := f"{folder}/socket")
        listener.listen()
        command = [sys.executable, "-P", script, "serve", str(listener.fileno())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]):
            listener.close()  # If the server dies, its callers then fail at once.
            yield [sys.executable, "-I", "-S", script, address]


@pytest.fixture
def cli(python, tmp_path):
    """Run the real command in an empty folder, and check its exit status."""

    def run(*arguments, status=0, timeout=300):
        done = subprocess.run(
            [*python, "-m", "testbed", *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=timeout,
            check=False,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run
