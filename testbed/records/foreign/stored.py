"""Arrays in files, which are read only as far as they are indexed."""

import errno
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import Error, InputError

Shape = tuple[int, ...]
Dtype = np.dtype[Any]
Index = tuple[int | slice, ...]
MAX_UNPACKED_BYTES = 16 << 30
# What files call the real and the imaginary part, in the names of arrays and of fields.
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Stored:
    """An array that is still in its file. `read` takes an index with one entry for each axis."""

    shape: Shape
    is_complex: bool
    read: Callable[[Index], NDArray[Any]]
    dimensions: tuple[str, ...] = ()  # the file's own names for the axes, if it has any

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def load(self) -> NDArray[Any]:
        """Read the whole array."""
        return self.read((slice(None),) * len(self.shape))

    def __str__(self) -> str:
        names = f" over ({', '.join(self.dimensions)})" if self.dimensions else ""
        return f"{'complex' if self.is_complex else 'real'} {self.shape}{names}"


def in_memory(array: NDArray[Any]) -> Stored:
    """Wrap an array that is already loaded."""
    return Stored(array.shape, np.iscomplexobj(array), lambda index: np.asarray(array[index]))


def on_disk(
    source: Path | IO[bytes], dtype: Dtype, shape: Shape, offset: int = 0, fortran: bool = False
) -> Stored:
    """Return the array that begins `offset` bytes into a file."""

    def read(index: Index) -> NDArray[Any]:
        # Each piece gets a new map, since an open one keeps every page that it has touched.
        mapped = np.memmap(source, dtype, "r", offset, shape, "F" if fortran else "C")
        return np.array(mapped[index])

    return Stored(shape, dtype.kind == "c", read)


def spooled(
    path: Path, pieces: Iterable[bytes], dtype: Dtype, shape: Shape, fortran: bool = False
) -> Stored:
    """Write the bytes unpacked from `path` to a temporary file, and return the array in it.

    The file lasts as long as the array is in use. A first axis of -1 takes as many rows as `pieces`
    hold.
    """
    with ExitStack() as stack:
        file = stack.enter_context(tempfile.TemporaryFile())
        for piece in pieces:
            file.write(piece)
            if file.tell() > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB. "
                    "Save it as plain SigMF or .npy, which are read in place."
                )
        file.flush()
        if shape[:1] == (-1,):
            shape = file.tell() // (dtype.itemsize * math.prod(shape[1:])), *shape[1:]
        stored = on_disk(file, dtype, shape, 0, fortran)
        weakref.finalize(stored.read, stack.pop_all().close)
    return stored


def cut(stored: Stored, index: Index) -> Stored:
    """Return `stored[index]`, still unread."""
    parts = [range(length)[entry] for length, entry in zip(stored.shape, index, strict=True)]

    def read(inner: Index) -> NDArray[Any]:
        entries = iter(inner)
        picked = [part[next(entries)] if isinstance(part, range) else part for part in parts]
        return stored.read(
            tuple(slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in picked)
        )

    shape = tuple(len(part) for part in parts if isinstance(part, range))
    return Stored(shape, stored.is_complex, read)


def join_parts(path: Path, real: Stored, imaginary: Stored) -> Stored:
    """Return the complex array with these real and imaginary parts, still unread."""
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise InputError(
            f"{path}: I and Q must be real and equally many, but are {real} and {imaginary}. "
            "Check --axes and --var."
        )

    def read(index: Index) -> NDArray[Any]:
        values = real.read(index).astype(np.complex128)
        values.imag = imaginary.read(index)
        return values

    return Stored(real.shape, True, read, real.dimensions)


def stack(parts: Sequence[Stored]) -> Stored:
    """Return arrays of one shape stacked along a new first axis, still unread."""

    def read(index: Index) -> NDArray[Any]:
        if isinstance(index[0], int):
            return parts[index[0]].read(index[1:])
        chosen = [part.read(index[1:]) for part in parts[index[0]]]
        return np.stack(chosen) if chosen else parts[0].read(index[1:])[None][:0]

    return Stored((len(parts), *parts[0].shape), any(part.is_complex for part in parts), read)


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged `kind` of file into one `InputError`."""
    try:
        yield
    except Error:
        raise
    except MemoryError:
        raise InputError(
            f"{path} needs more memory than is free. Save only the part that you need, or use "
            "MATLAB's -v7.3, HDF5 or .npy, which are read in pieces."
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise InputError(
            f"{path} is not a readable {kind} file ({error}). "
            "It may be damaged or cut short: copy or save it again."
        ) from None
