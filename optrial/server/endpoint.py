"""Finding a Prefect server, without importing Prefect."""

import base64
import ipaddress
import os
import threading
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from urllib.parse import urlsplit

from optrial.delivery.traces import is_running, read_notice
from optrial.errors import InputError, OptrialError
from optrial.store.store import Store


def quiet_prefect() -> None:
    """Call before importing Prefect: no telemetry, no temporary server, and no second console
    log."""
    os.environ |= {
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
    }
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def credentials() -> str | None:
    """`user:password`, as the UI's login asks for it."""
    if password := os.environ.get("OPTRIAL_PASSWORD"):
        return f"optrial:{password}"
    return (
        os.environ.get("PREFECT_API_AUTH_STRING")
        or os.environ.get("PREFECT_SERVER_API_AUTH_STRING")
        or None
    )


@dataclass(frozen=True)
class Endpoint:
    url: str
    auth: str | None

    @property
    def page(self) -> str:
        return self.url.rstrip("/").removesuffix("/api")

    def is_up(self) -> bool:
        """For a server that has answered before."""
        try:
            return self.answers(seconds=3)
        except InputError:
            return False

    def answers(self, seconds: float = 10) -> bool:
        """Raises if the server is there but refuses the password."""
        try:
            request = urllib.request.Request(f"{self.url.rstrip('/')}/admin/version")
            if self.auth:
                request.add_header(
                    "Authorization", f"Basic {base64.b64encode(self.auth.encode()).decode()}"
                )
            proxies: dict[str, str] | None = (
                {} if is_loopback(urlsplit(self.url).hostname or "") else None
            )
            urllib.request.build_opener(urllib.request.ProxyHandler(proxies)).open(
                request, timeout=seconds
            ).close()
        except urllib.error.HTTPError as error:
            if error.code == 401 and "PREFECT_API_KEY" not in os.environ:
                raise InputError(
                    f"The Prefect server at {self.url} wants its password. Set OPTRIAL_PASSWORD."
                ) from None
            return "PREFECT_API_KEY" in os.environ  # a hosted server, which has no such route
        except (OSError, ValueError):
            return False
        return True


def configured_server() -> Endpoint | None:
    if not (url := os.environ.get("PREFECT_API_URL")):
        return None
    if not (endpoint := Endpoint(url, credentials())).answers():
        raise OptrialError(
            f"No Prefect server answers at {url}. Start it, unset PREFECT_API_URL, or run with"
            " `--no-server`."
        )
    return endpoint


_found: list[Endpoint] = []


def find_server(store: Store) -> Endpoint | None:
    endpoint = configured_server()
    if not endpoint and (notice := read_notice(store)) and is_running(notice["pid"]):
        served = Endpoint(notice["url"], credentials())
        endpoint = served if served.answers() else None
    _found[:] = [endpoint] if endpoint else []
    return endpoint


def exit_without_the_server(status: int) -> None:
    """At exit Prefect sends what is left of its logs and events. Wait only while that can work."""

    def watch() -> None:
        time.sleep(1)
        while _found[0].is_up():
            time.sleep(1)
        os._exit(status)

    if _found:
        threading.Thread(target=watch, daemon=True).start()
