"""The base of every typed value that is stored as JSON, and safe names for files."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

# Strict JSON has no NaN, so it is stored as null.
Float = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class StoredModel(BaseModel):
    """A frozen record that is stored as it was given: no default is added, and no key is lost."""

    model_config = ConfigDict(frozen=True, extra="allow", protected_namespaces=())


def optional(default: Any) -> Any:
    """Declare a field that is neither stored nor sent while it holds its default."""
    return Field(default, exclude_if=lambda value: value == default)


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
    """Return `text` as a name that any file system accepts. It may be empty, or not unique."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:40].strip("-")
