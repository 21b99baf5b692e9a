"""Results as strict JSON, written the same way every time so that they can be hashed."""

import hashlib
import json
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no infinity or NaN: they become "inf" and null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def dumps(value: Any) -> str:
    return _text(plain(value))


def filled(value: Any) -> Any:
    """`value` without its fields that are None, apart from those within `details`."""
    if isinstance(value, Mapping):
        return {k: v if k == "details" else filled(v) for k, v in value.items() if v is not None}
    return [filled(item) for item in value] if isinstance(value, list) else value


def content_id(value: Any) -> str:
    """The first 64 bits of the SHA-256 of `value`, in hex.

    Every number is hashed as a float, since other programs rewrite JSON's 5.0 as 5 and -0.0 as 0.
    """
    return hashlib.sha256(_text(_floats(plain(value))).encode()).hexdigest()[:16]


def _floats(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _floats(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_floats(item) for item in value]
    return value + 0.0 if type(value) in (int, float) else value


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)
