"""Refusing work that cannot fit in memory, since Linux would kill the process without a message."""

from contextlib import suppress
from pathlib import Path

import psutil

from optrial.errors import OutOfMemoryError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the total bytes of memory of this machine, or of this container if that is less."""
    sizes = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return int(min(sizes))


def require_memory(needed: float, subject: str) -> None:
    """Raise `OutOfMemoryError` if `needed` bytes cannot fit. `subject` names what needs them."""
    if needed > 1e8 and needed > (most := memory_limit()):
        raise OutOfMemoryError(
            f"Out of memory. {subject} needs over {needed / 1e9:.1f} GB, and there are"
            f" {most / 1e9:.1f} GB. Analyse independent parts apart, or use a larger machine."
        )
