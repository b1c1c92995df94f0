import shutil

import pytest

from testbed._resources import shipped_folder
from testbed.radio import boards
from tests.radio.conftest import lab

__all__ = ["lab"]


@pytest.fixture
def add_board(tmp_path, monkeypatch):
    """Adds a profile to a copy of the shipped ones: a stock Pluto's, with more keys."""
    folder = shutil.copytree(shipped_folder("firmware_configs") / "boards", tmp_path / "boards")
    monkeypatch.setattr(boards, "shipped_folder", lambda name: tmp_path)
    pluto = (folder / "pluto.toml").read_text()
    yield lambda name, keys="": (folder / f"{name}.toml").write_text(pluto + keys)
    boards.load_board.cache_clear()
