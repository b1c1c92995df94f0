"""What Windows does differently, with stand-ins for it. None of this has run on Windows itself."""

import asyncio
import ctypes
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import zmq

from testbed.bus import messages as m
from testbed.bus import runtime
from testbed.bus.sockets import ClientKeys
from testbed.errors import BusError
from testbed.node import processes, signals
from testbed.node.authenticator import CurveAuthenticator
from testbed.node.launch import open_nodes
from tests.bus.helpers import Client, Radios, sending, served, small_bench
from tests.radio.helpers import at_uris, open_lab

WINDOWS = SimpleNamespace(platform="win32")


@pytest.fixture
def windows_files(monkeypatch):
    """msvcrt's locks, and files that can be neither renamed nor removed while they are open."""
    fcntl, psutil = pytest.importorskip("fcntl"), pytest.importorskip("psutil")

    def locking(descriptor, mode, count):
        assert os.lseek(descriptor, 0, os.SEEK_CUR) > os.fstat(descriptor).st_size  # or none reads
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(errno.EACCES, "Permission denied") from None

    def unless_open(act):
        def guarded(path, *arguments, **keys):
            if str(path) in (file.path for file in psutil.Process().open_files()):
                raise PermissionError(errno.EACCES, "in use by another process")
            return act(path, *arguments, **keys)

        return guarded

    monkeypatch.setattr(runtime, "sys", WINDOWS)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    for name in ("rename", "unlink"):
        monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))


def test_a_run_is_announced_and_a_dead_one_cleared_away(windows_files, tmp_path, monkeypatch):
    monkeypatch.setenv("TESTBED_RUNTIME_DIR", str(tmp_path))
    with open_nodes(small_bench()):
        (running,) = runtime.runs()
        assert running.pid == os.getpid()
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "run-killed.json").write_text(running.model_dump_json())
    assert runtime.runs() == list(tmp_path.iterdir()) == []


def test_a_radio_is_locked_and_its_holder_named(windows_files):
    for _ in range(2):
        with (
            runtime.claim_radio("a", "ip:127.0.0.1:1", "the first"),
            pytest.raises(BusError, match="held by the first"),
            runtime.claim_radio("a", "ip:127.0.0.1:1"),
        ):
            pass


def test_a_node_checks_keys_without_an_event_loop(monkeypatch):
    monkeypatch.delattr(asyncio.SelectorEventLoop.__mro__[1], "add_reader")  # as in a proactor
    (node_public, node_secret), known, stranger = (
        [key.decode() for key in zmq.curve_keypair()] for _ in range(3)
    )
    bench, auth = small_bench(), CurveAuthenticator(node_secret, lambda: [known[0]])
    with served(bench, Radios(bench), "a", auth) as endpoint:
        with Client(endpoint, ClientKeys(node_public, stranger[1])) as client:
            client.send(m.Status())
            assert client.reply(0.3) is None
        with Client(endpoint, ClientKeys(node_public, known[1])) as client:
            assert client.ask(m.Status()).name == "a"


def test_a_closed_console_stops_the_node_and_waits_for_it(monkeypatch):
    handlers, done = [], []
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, _: handlers.append(handler))
    monkeypatch.setattr(signals, "sys", WINDOWS)
    monkeypatch.setattr(signals, "time", SimpleNamespace(sleep=lambda _: done.append("wait")))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    signals.stop_on_signals(lambda: done.append("stop"))
    assert not handlers[0](0) and not done  # Ctrl-C is Python's
    assert handlers[0](2) and done == ["stop", "wait"]


@pytest.mark.libiio
def test_a_runs_nodes_have_no_console_and_end_without_a_signal(monkeypatch):
    children, popen = [], subprocess.Popen

    def without_signals(*arguments, creationflags, **keys):
        assert creationflags == subprocess.CREATE_NO_WINDOW
        children.append(child := popen(*arguments, **keys))
        child.terminate = child.kill
        return child

    with open_lab("pluto") as lab:
        bench = at_uris(lab.bench, lab.uris)
        monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x08000000, raising=False)
        # Naming `processes` imports it before Popen is replaced, as its annotations need.
        monkeypatch.setattr(processes.subprocess, "Popen", without_signals)
        with open_nodes(bench) as nodes:
            nodes.configure(bench.plan)
            nodes.push({"s": sending(1), "u": sending(1)})
        assert [child.returncode for child in children] == [0, 0]
        assert not any(lab.on_air(name).chips[0].tx_lo_on for name in lab.uris)
