"""Messages as ZeroMQ frames: a head line, a JSON body, then each array's raw bytes.

To add a message, subclass `Request` or `Reply` with a new `kind`. Nothing else lists them.
"""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationError,
    ValidationInfo,
)

from testbed.errors import BusError

VERSION = 1
MAX_REQUEST_BYTES = 16 * 2**20  # the limit for each frame
MAX_WHOLE_REQUEST_BYTES = 33 * 2**20  # precoders and combiners, with room for the rest
MAX_REPLY_BYTES = 2**30
_MAX_BODY_BYTES = 2**18
_MAX_ARRAYS = 16
_MAX_FRAMES = 2 + _MAX_ARRAYS
_HEAD = re.compile(rb"testbed/(\d{1,6}) ([a-z-]{1,40}) (\d{1,18})")
_DTYPES = {name: np.dtype(name) for name in ("<i2", "<f4", "<f8", "<c8", "<c16")}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_ARRAY_KEYS = {"dtype", "shape", "frame"}
_KINDS: dict[bytes, type["Message"]] = {}


class WireError(BusError):
    """Frames that are not a message. `id` is the request's, or 0 if even that is unreadable."""

    def __init__(self, text: str, id: int = 0) -> None:
        super().__init__(text)
        self.id = id


class Message(BaseModel):
    """A message on the bus. A subclass declared with `kind="…"` can be decoded."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)
    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            cls.kind, _KINDS[kind.encode()] = kind, cls


class Request(Message):
    """A command to a node. Unknown fields are refused, so that none is half understood."""

    model_config = ConfigDict(extra="forbid")


class Reply(Message):
    """A node's answer. Unknown fields are ignored, so that a newer node may say more."""


def _array_from_frame(value: Any, info: ValidationInfo) -> NDArray[Any]:
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, dict) or value.keys() != _ARRAY_KEYS:
        raise ValueError("an array needs exactly dtype, shape and frame")
    dtype, shape, index = _DTYPES.get(str(value["dtype"])), value["shape"], value["frame"]
    frames = info.context or ()
    if dtype is None:
        raise ValueError(f"the dtype must be one of {', '.join(_DTYPES)}")
    if type(shape) is not list or len(shape) > 4 or any(type(n) is not int or n < 0 for n in shape):
        raise ValueError("the shape must be up to 4 whole numbers")
    if type(index) is not int or not 2 <= index < len(frames):
        raise ValueError("its frame is missing")
    if dtype.itemsize * math.prod(shape) != len(frames[index]):
        raise ValueError(f"its shape does not match its frame of {len(frames[index])} bytes")
    # The copy is aligned and writable, unlike the received bytes.
    return np.ndarray(shape, dtype, frames[index]).copy()


def _array_to_frame(array: NDArray[Any], info: SerializationInfo) -> dict[str, Any]:
    frames: Any = info.context
    if (dtype := _DTYPE_NAMES.get(array.dtype)) is None:
        dtype = "<" + array.dtype.str[1:]
        array = array.astype(dtype)
    frames.append(array.tobytes())
    return {"dtype": dtype, "shape": array.shape, "frame": len(frames) - 1}


Array = Annotated[NDArray[Any], PlainValidator(_array_from_frame), PlainSerializer(_array_to_frame)]


def encode(message: Message, id: int) -> list[bytes]:
    """Return a message's frames. An `optional` field is left out while it holds its default."""
    frames = [b"testbed/%d %s %d" % (VERSION, message.kind.encode(), id), b""]
    frames[1] = message.__pydantic_serializer__.to_json(message, context=frames)
    return frames


def decode(frames: Sequence[bytes]) -> tuple[Message, int]:
    """Return the message and its id. Raise nothing but WireError, and trust no claimed size."""
    head = _HEAD.fullmatch(frames[0]) if frames else None
    if head is None:
        raise WireError(f'a message must begin with "testbed/{VERSION} KIND ID".')
    version, kind, number = head.groups()
    id = int(number)
    if int(version) != VERSION:
        raise WireError(
            f"protocol version {int(version)} met version {VERSION}. "
            "Install the same testbed on every host.",
            id,
        )
    model = _KINDS.get(kind)
    if model is None:
        raise WireError(
            f'"{kind.decode()}" is unknown. Install the same testbed on every host.', id
        )
    if not 2 <= len(frames) <= _MAX_FRAMES or len(frames[1]) > _MAX_BODY_BYTES:
        raise WireError(
            f'"{model.kind}" needs a body of at most {_MAX_BODY_BYTES} bytes, '
            f"and at most {_MAX_ARRAYS} arrays.",
            id,
        )
    if len(frames) > 2 and issubclass(model, Request) and is_oversized(frames):
        limit = f"{MAX_WHOLE_REQUEST_BYTES >> 20} MiB"
        raise WireError(f'"{model.kind}" is over {limit} in all. Send smaller arrays.', id)
    try:
        return model.__pydantic_validator__.validate_json(frames[1], context=frames), id
    except ValidationError as error:
        raise WireError(f'"{model.kind}" is malformed: {first_problem(error)}.', id) from None


def is_oversized(frames: Sequence[bytes]) -> bool:
    """Return whether these frames are already more than a request may have."""
    return len(frames) > _MAX_FRAMES or sum(map(len, frames)) > MAX_WHOLE_REQUEST_BYTES


def first_problem(error: ValidationError) -> str:
    """Return the field and the cause of a validation's first failure, cut short."""
    problem = error.errors(include_input=False)[0]
    where = ".".join(map(str, problem["loc"]))[:80] or "body"
    return f"{where}: {problem['msg'].removeprefix('Value error, ')[:200]}"
