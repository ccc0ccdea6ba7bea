"""A folder of files, here or in an object store, through fsspec."""

import glob
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

import fsspec

from optrial import limits
from optrial.connections.address import Connection
from optrial.connections.drivers import missing_driver
from optrial.connections.patterns import is_meant, is_pattern, require_few_matches
from optrial.connections.retry import PassingFaultError
from optrial.errors import InputError, OptrialError
from optrial.text import confined

_PASSING = re.compile(r"Connect|Timeout|Disconnect|Payload|Incomplete|ResponseStream|FileExpired")
"""Each store's library has its own exceptions. These words in a class's name mark an outage."""
_VERSION_KEYS = ("size", "ETag", "etag", "generation", "mtime", "LastModified", "last_modified")


@dataclass(frozen=True)
class Folder:
    """A folder whose files go by their relative paths, so that no message has its address."""

    label: str
    files: Any = field(repr=False)
    """The fsspec file system."""
    base: str = field(repr=False)
    served: Path | None = field(default=None, repr=False)
    """For the spec's own folder, the served folder, outside which nothing is written."""
    is_own: bool = False
    """Whether it is the spec's folder, whose paths may lead upwards."""

    @classmethod
    def on(cls, connection: Connection) -> "Folder":
        """Open a connection's folder. Options after a `?` in its URL go to the file system."""
        if not connection.is_folder:
            raise InputError(f"{connection.variable} names a database, so give a `query` on it.")
        url = connection.url
        options: dict[str, Any] = {}
        if connection.protocols[-1] not in ("file", "http", "https"):
            url, _, given = url.partition("?")
            pairs = parse_qsl(given.replace("+", "%2B"))  # a secret key may have a plus sign
            options = {key: {"true": True, "false": False}.get(v, v) for key, v in pairs}
        if connection.protocols in (["s3"], ["s3a"]):  # `Retries` does the retrying
            options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        try:
            # A process that lives on, such as `serve`, must not see an old listing.
            files, base = fsspec.url_to_fs(
                url, skip_instance_cache=True, use_listings_cache=False, **options
            )
        except ImportError:
            scheme = connection.protocols[-1]
            raise missing_driver(str(connection), scheme, connection.variable) from None
        except Exception as error:
            raise _failure(error, str(connection), "Cannot open") from None
        if connection.protocols == ["file"] and not files.isdir(base):
            raise InputError(f"{connection.variable} is neither a URL nor an existing folder.")
        files.retries = 1
        return cls(str(connection), files, base.rstrip("/"))

    @classmethod
    def of_spec(cls, folder: Path, served: Path | None) -> "Folder":
        """The spec's own folder."""
        local = fsspec.filesystem("file")
        return cls("the spec's folder", local, folder.as_posix(), served, is_own=True)

    def place(self, path: str) -> str:
        """The full path of a file. It must not be shown."""
        if self.is_own:
            return confined(Path(self.base, path), self.served).as_posix()
        if "::" in path or re.search(r"^[/\\]|(^|[/\\])\.\.([/\\]|$)", path):
            raise InputError(f"{path} is outside the folder of {self.label}.")
        return f"{self.base}/{posixpath.normpath(path)}"

    @contextmanager
    def explaining(self, doing: str) -> Iterator[None]:
        """Put any failure into words of our own, as in "Cannot read units.csv on ..."."""
        try:
            yield
        except (OptrialError, PassingFaultError, MemoryError):
            raise
        except Exception as error:
            raise _failure(error, self.label, f"Cannot {doing} on") from None

    def matches(self, path: str) -> dict[str, tuple[Any, ...]]:
        """Find a file, or those that match a pattern, each with its size and version."""
        with self.explaining(f"read {path}"):
            try:
                found = {path: self.files.info(self.place(path))}
            except FileNotFoundError:
                if not is_pattern(path):
                    raise
                found = self._glob(path)
        found = {name: info for name, info in sorted(found.items()) if info["type"] != "directory"}
        if not found:
            raise InputError(f"No file matches {path} on {self.label}.")
        require_few_matches(len(found), sum(info["size"] or 0 for info in found.values()), path)
        return {name: tuple(map(info.get, _VERSION_KEYS)) for name, info in found.items()}

    def _glob(self, pattern: str) -> dict[str, dict[str, Any]]:
        # fsspec refuses ** within a name, where Python's own patterns take it for *.
        below = re.sub(r"(?<=[^/])\*\*|\*\*(?=[^/])", "*", self.place(pattern)[len(self.base) :])
        listed = self.files.glob(glob.escape(self.base) + below, detail=True)
        relative = {name.removeprefix(f"{self.base}/"): info for name, info in listed.items()}
        return {name: info for name, info in relative.items() if is_meant(name, pattern)}

    def read(self, path: str) -> bytes:
        """Read one file."""
        with self.explaining(f"read {path}"):
            content = bytes(self.files.cat_file(self.place(path)))
        limits.require_within(len(content), limits.FILE_BYTES, f"bytes in {path}", "Split it.")
        return content

    def read_if_present(self, path: str) -> bytes | None:
        """Read one file, or return None if there is none."""
        with self.explaining(f"read {path}"):
            try:
                return bytes(self.files.cat_file(self.place(path)))
            except FileNotFoundError:
                return None


def _failure(error: Exception, label: str, doing: str) -> Exception:
    """Word a failure from its type alone, since libraries put the address in their messages."""
    causes = [cause for cause in (error, error.__cause__) if cause]
    kinds = " ".join(kind.__name__ for cause in causes for kind in type(cause).__mro__)
    response = getattr(error.__cause__, "response", None)
    details = response if isinstance(response, dict) else {}
    status = details.get("ResponseMetadata", {}).get("HTTPStatusCode") or getattr(
        error, "status", 0
    )
    if _PASSING.search(kinds) or status in (408, 429, 500, 502, 503, 504):
        return PassingFaultError(f"status {status}" if status else type(error).__name__)
    if isinstance(error, FileNotFoundError):
        reason = "there is no such file or folder"
    elif isinstance(error, PermissionError):
        reason = "access was denied"
    elif "Credentials" in kinds:
        reason = "no credentials were found"
    else:
        reason = details.get("Error", {}).get("Code") or type(error).__name__
    return InputError(f"{doing} {label}: {reason}.")
