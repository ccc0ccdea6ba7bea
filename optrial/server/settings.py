"""Prefect's settings as its own command would find them: which server, and which password.

Importing Prefect takes seconds, sets up logging and fixes its settings for the whole process. So
Prefect is asked in a subprocess, and only if one of the files that it reads could have a say.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from optrial.errors import InputError

_PASSWORDS = ("PREFECT_API_AUTH_STRING", "PREFECT_SERVER_API_AUTH_STRING")


@dataclass(frozen=True)
class PrefectSettings:
    """The settings in force, by the names of their environment variables."""

    values: dict[str, str]
    profile: str | None = None
    """The active profile's name, if the server's address is the one in that profile."""

    @property
    def url(self) -> str | None:
        """The address of the server's API, if one is set."""
        return self.values.get("PREFECT_API_URL") or None

    @property
    def source(self) -> str:
        """Where `url` was set, in words."""
        if os.environ.get("PREFECT_API_URL"):
            return "PREFECT_API_URL"
        if self.profile:
            return f"Prefect's profile {self.profile!r}"
        return "Prefect's settings in .env, prefect.toml or pyproject.toml"

    def credentials(self) -> str | None:
        """`user:password`, as the UI's login asks for it. The environment comes before any file.

        Raises:
            InputError: If it is not ASCII, since Prefect's server then fails on every request.
        """
        candidates = [("OPTRIAL_PASSWORD", os.environ.get("OPTRIAL_PASSWORD"))]
        for values in (os.environ, self.values):
            candidates += [(name, values.get(name)) for name in _PASSWORDS]
        for name, text in candidates:
            if not text:
                continue
            if not text.isascii():
                raise InputError(
                    f"The password in {name} has a character that is not ASCII, which Prefect"
                    " cannot check. Use only unaccented letters, digits, spaces and punctuation."
                )
            return f"optrial:{text}" if name == "OPTRIAL_PASSWORD" else text
        return None


def _mentions(path: Path, word: str) -> bool:
    """Whether a file has this word, in either case. A pipe is assumed to, and is left unread."""
    try:
        return path.is_fifo() or word.encode() in path.read_bytes().lower()
    except OSError:
        return False


def _files_may_matter() -> bool:
    """Whether a settings file could affect which server is used, or how."""
    home = Path(os.environ.get("PREFECT_HOME") or os.path.expanduser("~/.prefect"))  # noqa: PTH111 - never raises
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH") or home / "profiles.toml")
    return (
        "PREFECT_PROFILE" in os.environ
        or _mentions(profiles, "_api_")
        or _mentions(Path(".env"), "prefect_")
        or _mentions(Path("pyproject.toml"), "tool.prefect")
        or Path("prefect.toml").exists()
    )


def read_settings() -> PrefectSettings:
    """Read the environment, the settings files of the working folder and the active profile.

    Raises:
        InputError: If Prefect cannot read them.
    """
    if not _files_may_matter():
        return PrefectSettings({k: v for k, v in os.environ.items() if k.startswith("PREFECT_")})
    asked = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"DO_NOT_TRACK": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if asked.returncode:
        # Python indents a traceback's frames, so the cause is all that follows the last of them.
        ending = asked.stderr.rpartition('\n  File "')[2].splitlines()[1:]
        cause = " ".join(line for line in ending if not line.startswith(" "))
        raise InputError(
            f"Prefect cannot read its settings: {cause}\nCorrect them, or run with `--no-server`."
        )
    # Such as Prefect's warning that there is no profile of that name.
    sys.stderr.write(asked.stderr)
    return PrefectSettings(**json.loads(asked.stdout.splitlines()[-1]))


def _print_settings() -> None:
    """The subprocess's side of `read_settings`."""
    from prefect.context import get_settings_context
    from prefect.settings import PREFECT_API_URL

    context = get_settings_context()
    values = context.settings.to_environment_variables(exclude_unset=True)
    from_profile = context.profile.settings.get(PREFECT_API_URL) == context.settings.api.url
    print(json.dumps({"values": values, "profile": context.profile.name if from_profile else None}))


if __name__ == "__main__":
    _print_settings()
