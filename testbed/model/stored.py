"""The base of every typed value that is stored as JSON, and the names that files can take."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict

# Strict JSON has no NaN, so it is stored as null.
Float = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class StoredModel(BaseModel):
    """A frozen record that is stored as it was given: no default is added, and no key is lost."""

    model_config = ConfigDict(frozen=True, extra="allow", protected_namespaces=())
    omitted_if_empty: ClassVar[tuple[str, ...]] = ()  # keys that only some kinds of run have

    def model_post_init(self, context: Any) -> None:
        """Count the empty ones among those keys as not given."""
        empty = (key for key in self.omitted_if_empty if getattr(self, key) in (None, (), {}))
        self.__pydantic_fields_set__.difference_update(empty)


def plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON. NaN and infinity become None."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def safe_name(text: str) -> str:
    """Return what any file system accepts of `text`. It may be empty, and need not be unique."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:40].strip("-")
