"""Dataclasses as JSON and arrays. Reading builds only the classes that the caller names."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse


def encode(value: Any, path: str, arrays: dict[str, Any]) -> Any:
    """JSON for `value`. Its arrays go to `arrays`, named by where they were."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays[path] = value.ravel()
        return {"$": "array", "name": path, "shape": list(value.shape), "dtype": value.dtype.name}
    if isinstance(value, list) and len(value) > 50 and isinstance(value[0], str):
        arrays[path] = np.array(value, dtype=object)
        return {"$": "texts", "name": path}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "value": str(value)}
    if isinstance(value, list | tuple):
        items = [encode(item, f"{path}.{k}", arrays) for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"$": "tuple", "items": items}
    if scipy.sparse.issparse(value):
        kind, parts = (
            "sparse",
            {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")},
        )
    elif dataclasses.is_dataclass(value):
        kind, parts = (
            type(value).__name__,
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value)},
        )
    elif isinstance(value, dict):
        kind, parts = "dict", value
    else:
        return value
    return {
        "$": kind,
        "fields": {name: encode(part, f"{path}.{name}", arrays) for name, part in parts.items()},
    }


def decode(value: Any, arrays: Mapping[str, Any], kinds: Mapping[str, type]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays, kinds) for item in value]
    if not isinstance(value, dict):
        return value
    match value["$"]:
        case "array":
            return np.array(arrays[value["name"]], dtype=value["dtype"]).reshape(value["shape"])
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
    return parts if value["$"] == "dict" else kinds[value["$"]](**parts)
