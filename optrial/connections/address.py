"""Finding a named connection's address, and keeping it out of all that is shown or stored."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote

from optrial.errors import InputError, without_addresses
from optrial.text import confined

_PARTS = re.compile(
    r"[^/]*://(?:(?P<user>[^:/@]*)(?::(?P<password>.*))?@)?(?P<host>[^/?]*)(?P<path>[^?]*)"
    r"\??(?P<options>.*)",
    re.DOTALL,
)
_NUMERIC_HOST = re.compile(r"\b\d{1,3}(\.\d{1,3}){3}(:\d+)?\b|(?<=[ (\[\"])[\da-f:]*::[\da-f:]+")
_HIDDEN = "…"


@dataclass(frozen=True)
class Connection:
    """A database or a folder, which every message calls by its name alone."""

    name: str
    url: str = field(repr=False)

    @classmethod
    def named(cls, name: str, folder: Path, root: Path | None = None) -> "Connection":
        """Look in the environment, and then for the file NAME.sqlite in the spec's `folder`."""
        if url := os.environ.get(_variable(name), "").strip():
            return cls(name, url)
        if (local := folder / f"{name}.sqlite").is_file():
            return cls(name, f"sqlite:///{quote(confined(local, root).as_posix(), safe='/:')}")
        raise InputError(
            f"The connection `{name}` is not set. Put the URL of its database or folder in the"
            f" environment variable {_variable(name)}."
        )

    def __str__(self) -> str:
        return f"the connection `{self.name}`"

    @property
    def variable(self) -> str:
        """The environment variable that holds its address."""
        return _variable(self.name)

    @property
    def protocols(self) -> list[str]:
        """The URL's scheme, or its schemes if fsspec chains them. A plain path has `file`."""
        found = re.match(r"([\w+:.-]+?)://", self.url)
        return found[1].lower().split("::") if found else ["file"]

    @property
    def is_folder(self) -> bool:
        """Whether it holds files, and is not a database."""
        from fsspec.registry import available_protocols, registry

        return self.protocols[0] in {*available_protocols(), *registry}

    def concealed(self, message: str, public: str = "") -> str:
        """Remove every part of the address from a driver's message.

        A user or a database may be called like a table. Such a word stays if the spec has it
        anyway: as the connection's name, or in the text `public`.
        """
        secrets, names = self._parts()
        for secret in sorted(secrets, key=len, reverse=True):
            message = message.replace(secret, _HIDDEN)
        message = _NUMERIC_HOST.sub(_HIDDEN, without_addresses(message))
        for name in sorted(names, key=len, reverse=True):
            word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
            if not word.search(f"{self.name} {public}"):
                message = word.sub(_HIDDEN, message)
        return message

    def _parts(self) -> tuple[set[str], set[str]]:
        """The passwords, and the other parts of the address."""
        found = _PARTS.fullmatch(self.url)
        parts = found.groupdict("") if found else {}
        # An @ that was not escaped makes part of the password look like the host.
        secrets = {self.url, parts.get("password", ""), *parts.get("password", "").split("@")}
        host = parts.get("host", "")
        path = parts.get("path", "")
        names = {parts.get("user", ""), *host.rsplit(":", 1), path, path.strip("/")}
        with suppress(ValueError):
            for key, value in parse_qsl(parts.get("options", "")):
                (secrets if re.search("pass|pwd|secret|token|key", key, re.I) else names).add(value)
        secrets |= set(map(unquote, secrets))
        names |= set(map(unquote, names))
        return secrets - {""}, names - {"", "/"}


def _variable(name: str) -> str:
    return f"OPTRIAL_CONNECTION_{name.upper().replace('-', '_')}"
