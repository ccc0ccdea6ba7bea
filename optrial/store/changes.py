"""What differs between two specs, or between two artifacts of one stage."""

import json
from collections.abc import Iterator
from typing import Any


def differences(before: Any, after: Any, path: str = "") -> Iterator[str]:
    """Yield a line `key: old -> new` for each value that differs between two nested mappings."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in dict.fromkeys([*before, *after]):
            yield from differences(
                before.get(key), after.get(key), f"{path}.{key}" if path else key
            )
    elif before != after:
        shown = [
            "(not set)" if value is None else json.dumps(value, ensure_ascii=False)[:70]
            for value in (before, after)
        ]
        yield f"{path}: {shown[0]} -> {shown[1]}"


def causes(before: dict[str, Any], after: dict[str, Any], names: dict[str, str]) -> list[str]:
    """List why a stage was computed again: its changed settings, files, inputs and code.

    `before` and `after` are its two manifests, and `names` has the later run's stages by key.
    """
    if not before or not after:
        return ["its manifest is missing"]
    found = [
        f"the file {after['notes']['name']} changed"
        if change.startswith("file.sha256")
        else change.removeprefix("spec.")
        for change in differences(before["parameters"], after["parameters"])
    ]
    for role in dict.fromkeys([*before["inputs"], *after["inputs"]]):
        old = before["inputs"].get(role, {})
        new = after["inputs"].get(role, {})
        if old.get("part", old.get("content")) != new.get("part", new.get("content")):
            found.append(f"{names.get(new.get('key', ''), role)} changed")
    return list(dict.fromkeys(found)) + ["its code changed"] * (before["code"] != after["code"])
