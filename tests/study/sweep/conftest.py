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
