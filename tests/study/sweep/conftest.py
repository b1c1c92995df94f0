import pytest

from tests.study.sweep.helpers import ROOT


@pytest.fixture
def orders(tmp_path, monkeypatch):
    """The folder whose files steer `helpers.solver`, in any process started from here."""
    folder = tmp_path / "orders"
    folder.mkdir()
    monkeypatch.setenv("ORDERS", str(folder))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return folder


@pytest.fixture
def no_workers(monkeypatch):
    """Run a sweep's tasks in this process, for tests in which its workers play no part."""

    def one_by_one(function, tasks, workers):
        return ((index, function(task)) for index, task in enumerate(tasks))

    monkeypatch.setattr("testbed.study.sweep.run.on_local_workers", one_by_one)
