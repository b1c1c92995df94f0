"""An array in a file, which is read only as far as it is indexed."""

import errno
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import Error, InputError

Index = tuple[int | slice, ...]
MAX_UNPACKED_BYTES = 16 << 30


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], NDArray[Any]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{'complex' if self.is_complex else 'real'} {self.shape}"


def in_memory(array: NDArray[Any]) -> Stored:
    return Stored(array.shape, np.iscomplexobj(array), lambda index: np.asarray(array[index]))


def on_disk(
    source: Path | IO[bytes],
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    offset: int = 0,
    fortran: bool = False,
) -> Stored:
    def read(index: Index) -> NDArray[Any]:
        # A new map for each piece: one that stayed open would keep every page it had touched.
        mapped = np.memmap(source, dtype, "r", offset, shape, "F" if fortran else "C")
        return np.array(mapped[index])

    return Stored(shape, dtype.kind == "c", read)


class Spool:
    """A temporary file that holds unpacked or parsed data for as long as a reader refers to it."""

    def __init__(self, path: Path, pieces: Iterable[bytes]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0
        for piece in pieces:
            self.size += self._file.write(piece)
            if self.size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB. "
                    "Save it as plain SigMF or .npy, which are read in place."
                )
        self._file.flush()

    def array(self, dtype: np.dtype[Any], shape: tuple[int, ...], fortran: bool = False) -> Stored:
        return Stored(
            shape,
            dtype.kind == "c",
            lambda index: on_disk(self._file, dtype, shape, 0, fortran).read(index),
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise almost anything on a damaged file; users get one message."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise InputError(
            f"{path} is not a readable {kind} file ({error}). "
            "It may be damaged or cut short: copy or save it again."
        ) from None
