import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "install-libiio.sh"


@pytest.mark.parametrize(
    ("user", "apt_status", "installs"), [(0, 0, True), (0, 100, False), (1000, 0, False)]
)
def test_it_installs_where_it_can_and_never_fails(tmp_path, user, apt_status, installs):
    for name in ("cat", "env", "true"):
        (tmp_path / name).symlink_to(shutil.which(name))
    fakes = {"id": f"echo {user}", "sudo": "exit 1", "apt-get": f'echo apt "$@"; exit {apt_status}'}
    for name, body in fakes.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    done = subprocess.run(
        [shutil.which("sh"), SCRIPT],
        env={"PATH": tmp_path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "system package" in done.stdout
    assert ("recommends libiio0 libiio-utils libad9361-0" in done.stdout) == (user == 0)
    assert ("SKIPPED" in done.stderr) != installs
