"""Where to keep what is only a cache of the code itself, such as compiled kernels."""

import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs


def cache_folder(name: str, preferred: str = "") -> Path | None:
    """Below `preferred`, the package or the user's cache folder: the first that can be written."""
    own = str(Path(__file__).parents[1] / "__pycache__")
    for root in filter(None, [preferred, own, platformdirs.user_cache_dir("optrial")]):
        with suppress(OSError):
            (folder := Path(root, name)).mkdir(parents=True, exist_ok=True)
            for place in (folder, *filter(Path.is_dir, folder.iterdir())):
                tempfile.TemporaryFile(dir=place).close()
            return folder
    return None
