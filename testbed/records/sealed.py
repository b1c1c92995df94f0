"""Stored records that carry a version and a checksum, so that damage is found and named."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from testbed.errors import InputError, StorageError
from testbed.model.stored import plain

FORMAT = 1
Record = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
Model = TypeVar("Model", bound=BaseModel)


class DamageError(StorageError):
    """A file of a run is missing, or is not what was written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return (
            f"{self.path} is damaged: {self.cause}. Restore it from a copy; "
            "what does not depend on it still opens."
        )


def checksum(data: bytes) -> str:
    """Return the SHA-512 of `data`, in hexadecimal."""
    return hashlib.sha512(data).hexdigest()


def seal(record: BaseModel | Record) -> bytes:
    """Return a record as JSON, with the format's number and a checksum."""
    body = {"format": FORMAT, **plain(record)}
    return json.dumps({**body, "sha512": _digest(body)}).encode() + b"\n"


def read_model(path: Path, model: type[Model]) -> Model:
    """Read a sealed file as a `model`. A file that does not fit the model counts as damaged."""
    try:
        return model.model_validate(read_sealed(path))
    except ValidationError as error:
        first = error.errors()[0]
        misfit = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise DamageError(path, f"it is not what this testbed writes ({misfit})") from None


def read_sealed(path: Path, newest: int = FORMAT) -> Record:
    """Read what `seal` wrote, and check its format and checksum."""
    record = read_json(path)
    version = record.get("format")
    intact = record.pop("sha512", None) == _digest(record)
    # A newer run's manifest may be sealed in another way. In any other file, a high version with
    # a wrong checksum is only damage.
    if isinstance(version, int) and version > newest and (intact or path.name.startswith("run.")):
        raise InputError(
            f"{path}: format {version} is newer than this testbed reads ({newest}). Upgrade it."
        )
    if not intact:
        raise DamageError(path, "its checksum does not match")
    return record


def read_json(path: Path) -> Record:
    """Read a file that holds one JSON object."""
    try:
        record = json.loads(_read(path))
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise DamageError(path, "it is not a JSON object")
    return record


def read_checked(path: Path, sha512: str) -> bytes:
    """Read a file, and check it against this checksum."""
    data = _read(path)
    if checksum(data) != sha512:
        raise DamageError(path, "its checksum does not match")
    return data


def read_arrays(path: Path, sha512: str) -> Arrays:
    """Read the arrays of an .npz file, and check the file against this checksum."""
    with np.load(io.BytesIO(read_checked(path, sha512)), allow_pickle=False) as stored:
        return {name: stored[name] for name in stored.files if name != "format"}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DamageError(path, "it is missing") from None
    except OSError as error:
        raise DamageError(path, f"it cannot be read ({error.strerror})") from None


def _digest(body: Record) -> str:
    # The checksum covers the content, so that new line endings or indentation are not damage.
    return checksum(json.dumps(body, sort_keys=True).encode())
