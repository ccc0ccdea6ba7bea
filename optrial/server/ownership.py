"""Which of a server's deployments belong to the served folder.

Prefect knows a deployment by its name alone, and two folders may have specs of one name. So each
deployment carries its folder's machine and path in its `version`. Its tags would not do, because
they are the user's to edit, and Prefect cannot add a label to a deployment that exists.
"""

import itertools
import os
import socket
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect.client.schemas.responses import DeploymentResponse

from optrial.text import slug

_PREFIX = "optrial:"


@dataclass
class DeploymentRecord:
    """The store's record of what was last written to a deployment."""

    source: str
    schedule: dict[str, Any] | None = None
    schedule_id: str | None = None
    retired: bool = False
    """Its spec is gone."""
    was_paused: bool = False
    folder: str | None = None
    """The served folder, as seen from the store. Releases that left no mark recorded none."""


def spec_name(deployment: DeploymentResponse) -> str:
    """Return the deployment's name without the suffix that `Owner.free_name` added."""
    return deployment.name.partition("@")[0]


def is_marked(deployment: DeploymentResponse) -> bool:
    """Whether any folder has put its mark on the deployment."""
    return (deployment.version or "").startswith(_PREFIX)


class Owner:
    """A served folder, as the owner of deployments.

    Args:
        folder: The folder's absolute path.
        store: The absolute path of the store that it is served with.
        own_server: Whether the server's database is in that store.
    """

    def __init__(self, folder: Path, store: Path, own_server: bool) -> None:
        self.folder = folder
        self.own_server = own_server
        self.machine = f"{_PREFIX}{socket.gethostname()}:"
        # JSON cannot carry a file name that is not valid Unicode.
        self.mark = f"{self.machine}{folder}".encode(errors="replace").decode()
        self.from_store = str(folder)
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            self.from_store = os.path.relpath(folder, store)

    def free_name(self, name: str, taken: Collection[str]) -> str:
        """The spec's name if no deployment has it, and otherwise `name@folder`."""
        qualified = f"{name}@{slug(self.folder.name)}"
        numbered = (f"{qualified}-{number}" for number in itertools.count(2))
        choices = itertools.chain([name, qualified], numbered)
        return next(choice for choice in choices if choice not in taken)

    def was_moved(self, deployment: DeploymentResponse, applied: DeploymentRecord) -> bool:
        """Whether the mark on a recorded deployment is this folder's, from before it was moved.

        A copy of a folder has the same record as its original, but the original is still there.
        """
        if self.own_server and applied.folder == self.from_store:
            return True  # the database came along, so even a copy shares nothing
        mark = deployment.version or ""
        if not mark.startswith(self.machine):
            return False
        try:
            return not Path(mark.removeprefix(self.machine)).exists()
        except OSError:  # below another user's home
            return False

    def may_mark(self, deployment: DeploymentResponse, applied: DeploymentRecord) -> bool:
        """Whether a deployment that is in the store's record, and has no mark, is this folder's.

        Earlier releases recorded every deployment that had a spec's name, whoever had made it.
        """
        if applied.folder is not None:
            # The mark was overwritten, as it is when a work pool's flow is registered by this name.
            return not deployment.work_pool_name
        source = str(deployment.parameters.get("spec", applied.source))
        return source == applied.source or (self.folder / source).is_file()
