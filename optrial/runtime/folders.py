"""The folder for caches that depend only on the code, such as compiled kernels."""

import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs


def cache_folder(name: str, preferred: str = "") -> Path | None:
    """Create `name` below the first writable of `preferred`, the package and the user's cache."""
    in_package = str(Path(__file__).parents[1] / "__pycache__")
    for root in filter(None, [preferred, in_package, platformdirs.user_cache_dir("optrial")]):
        with suppress(OSError):
            (folder := Path(root, name)).mkdir(parents=True, exist_ok=True)
            for place in (folder, *filter(Path.is_dir, folder.iterdir())):
                tempfile.TemporaryFile(dir=place).close()
            return folder
    return None
