"""A bench's CURVE keys, as ZeroMQ certificate files.

node.key, node.key_secret    the nodes' pair; controllers need the public half
controller.key_secret        this host's pair as a controller
allowed/NAME.key             the controllers that the nodes obey
"""

import os
import platform
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates

from testbed._text import read_text
from testbed.bus.sockets import ClientKeys
from testbed.errors import InputError

_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def make_keys(folder: Path, name: str | None = None) -> list[Path]:
    """Make the key files that are missing, and return their paths. No key is ever replaced."""
    name = platform.node() or "controller" if name is None else name
    if not re.fullmatch(r"\w[\w.@-]{0,99}", name):
        raise InputError(f'"{name}" cannot name a key file. Use letters, digits and hyphens.')
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the keys.")
    pairs = {
        "node": (folder / "node.key", folder / "node.key_secret"),
        "controller": (folder / "allowed" / f"{name}.key", folder / "controller.key_secret"),
    }
    if any(path.exists() for path in pairs["node"]):
        del pairs["node"]
    if pairs["controller"][1].exists():
        del pairs["controller"]
    elif pairs["controller"][0].exists():
        raise InputError(f"{pairs['controller'][0]} is another controller's. Give a new --name.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / "allowed").mkdir(mode=0o700, exist_ok=True)
    # The keys are made in a private folder, so that no secret is readable even for a moment.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for role, targets in pairs.items():
            for made, target in zip(create_certificates(scratch, role), targets, strict=True):
                Path(made).chmod(0o600)
                Path(made).rename(target)
    return [path for targets in pairs.values() for path in targets]


def controller_keys(folder: Path) -> ClientKeys:
    """Read the keys with which this host reaches nodes."""
    node_public = _read_key(folder / "node.key", "public")
    return ClientKeys(node_public, _read_key(folder / "controller.key_secret", "secret"))


def node_secret(folder: Path) -> str:
    """Read the nodes' secret key."""
    return _read_key(folder / "node.key_secret", "secret")


def allowed_keys(folder: Path) -> Iterator[str]:
    """Yield the allowed controllers' public keys. A damaged file is skipped."""
    for path in sorted((folder / "allowed").glob("*.key")):
        with suppress(InputError, OSError):
            yield _read_key(path, "public")


def _read_key(path: Path, half: str) -> str:
    if not path.is_file():
        raise InputError(
            f"{path}: this key is missing. Copy it from the host where `testbed keys` ran, "
            f"or make new keys with `testbed keys {path.parent}`."
        )
    match = re.search(rf"^\s*{half}-key\s*=\s*[\"']({_Z85_KEY})[\"']\s*$", read_text(path), re.M)
    key = match[1] if match else ""
    try:
        zmq.curve_public(key.encode())  # refuses anything but 40 characters of valid Z85
    except (ValueError, zmq.ZMQError):
        raise InputError(f"{path}: it holds no valid {half} key. Copy the file again.") from None
    if half == "secret" and os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read this secret. Run `chmod 600 {path}`.")
    return key
