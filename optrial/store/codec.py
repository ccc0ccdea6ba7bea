"""Storing dataclasses as JSON and arrays. Reading builds only the classes that the caller names."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from optrial.stored_names import STORED_APART, stored_class_name, stored_field_names

_LONG = 100_000


def _pattern(flat: Any) -> dict[str, Any] | None:
    """Return a rule for an array that only counts 0, 1, 2, … or repeats one or two values."""
    half = len(flat) // 2
    if (
        flat.dtype.kind == "i"
        and flat[-1] == len(flat) - 1
        and (flat == np.arange(len(flat))).all()
    ):
        return {"rule": "count"}
    if not np.isfinite(flat[[0, 1, -1]]).all():
        return None
    if flat[0] == flat[2] and (flat[2:] == flat[:-2]).all():
        return {"rule": "alternate", "values": flat[:2].tolist()}
    if (
        flat[0] == flat[half - 1]
        and (flat[:half] == flat[0]).all()
        and (flat[half:] == flat[-1]).all()
    ):
        return {"rule": "halves", "values": flat[[0, -1]].tolist()}
    return None


def _repeated(pattern: dict[str, Any]) -> Any:
    size = math.prod(pattern["shape"])
    kind = pattern["dtype"]
    if pattern["rule"] == "count":
        return np.arange(size, dtype=kind)
    values = np.array(pattern["values"], dtype=kind)
    if pattern["rule"] == "halves":
        return np.repeat(values, [size // 2, size - size // 2])
    return np.tile(values, (size + 1) // 2)[:size]


def encode(value: Any, path: str, arrays: dict[str, Any]) -> Any:
    """Convert `value` to JSON. Its arrays go into `arrays`, each named by its `path` in the
    value."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        form = {"shape": list(value.shape), "dtype": value.dtype.name}
        if value.size > _LONG and (pattern := _pattern(value.ravel())):
            return {"$": "pattern", **pattern, **form}
        arrays[path] = value.ravel()
        return {"$": "array", "name": path, **form}
    if isinstance(value, list) and len(value) > 50 and isinstance(value[0], str):
        arrays[path] = np.array(value, dtype=object)
        return {"$": "texts", "name": path}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "value": str(value)}
    if isinstance(value, list | tuple):
        items = [encode(item, f"{path}.{k}", arrays) for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"$": "tuple", "items": items}
    if scipy.sparse.issparse(value):
        kind = "sparse"
        parts = {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")}
    elif dataclasses.is_dataclass(value):
        kind = stored_class_name(type(value))
        stored = stored_field_names(type(value))
        fields = [
            field.name for field in dataclasses.fields(value) if field.metadata != STORED_APART
        ]
        parts = {stored.get(name, name): getattr(value, name) for name in fields}
    elif isinstance(value, dict):
        kind = "dict"
        parts = value
    else:
        return value
    return {
        "$": kind,
        "fields": {name: encode(part, f"{path}.{name}", arrays) for name, part in parts.items()},
    }


def decode(value: Any, arrays: Mapping[str, Any], kinds: Mapping[str, type]) -> Any:
    """Rebuild the value that `encode` wrote. `kinds` has the allowed dataclasses, by stored
    name."""
    if isinstance(value, list):
        return [decode(item, arrays, kinds) for item in value]
    if not isinstance(value, dict):
        return value
    match value["$"]:
        case "array":
            return np.array(arrays[value["name"]], dtype=value["dtype"]).reshape(value["shape"])
        case "pattern":
            return _repeated(value).reshape(value["shape"])
        case "texts":
            return arrays[value["name"]].tolist()
        case "float":
            return float(value["value"])
        case "tuple":
            return tuple(decode(value["items"], arrays, kinds))
    parts = {name: decode(part, arrays, kinds) for name, part in value["fields"].items()}
    if value["$"] == "sparse":
        return scipy.sparse.csr_array(
            (parts["data"], parts["indices"], parts["indptr"]), parts["shape"]
        )
    if value["$"] == "dict":
        return parts
    kind = kinds[value["$"]]
    in_code = {stored: name for name, stored in stored_field_names(kind).items()}
    return kind(**{in_code.get(name, name): part for name, part in parts.items()})
