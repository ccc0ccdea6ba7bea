"""Finding a Prefect server, without importing Prefect."""

import base64
import ipaddress
import os
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Collection
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from optrial.delivery.traces import is_running, read_notice
from optrial.errors import InputError, OptrialError
from optrial.server.settings import PrefectSettings, read_settings
from optrial.store.store import Store


def quiet_prefect() -> None:
    """Switch off Prefect's telemetry, temporary server and console log, before it is imported."""
    os.environ |= {
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
    }
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def is_loopback(host: str) -> bool:
    """Whether a host name or address can only mean this machine."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Endpoint:
    """The address of a Prefect server's API, and its `user:password` if it needs one."""

    url: str
    auth: str | None
    source: str = "`optrial serve`"
    """Where the address came from, in words."""
    settings: dict[str, str] = field(default_factory=dict, repr=False)
    """Prefect's settings, for a hosted server's key and for certificates."""

    @property
    def page(self) -> str:
        """The address of the server's UI."""
        return self.url.rstrip("/").removesuffix("/api")

    def is_up(self) -> bool:
        """Check quickly, and without raising, that a server which answered before still does."""
        try:
            return self.answers(seconds=3)
        except InputError:
            return False

    def answers(self, seconds: float = 10) -> bool:
        """Whether the server responds. Raises `InputError` if it refuses the password."""
        hosted = "PREFECT_API_KEY" in self.settings
        try:
            request = urllib.request.Request(f"{self.url.rstrip('/')}/admin/version")
            if self.auth:
                request.add_header(
                    "Authorization", f"Basic {base64.b64encode(self.auth.encode()).decode()}"
                )
            proxies: dict[str, str] | None = (
                {} if is_loopback(urlsplit(self.url).hostname or "") else None
            )
            handlers: list[urllib.request.BaseHandler] = [urllib.request.ProxyHandler(proxies)]
            if request.type == "https":
                handlers.append(urllib.request.HTTPSHandler(context=self._tls()))
            urllib.request.build_opener(*handlers).open(request, timeout=seconds).close()
        except urllib.error.HTTPError as error:
            if error.code == 401 and not hosted:
                raise InputError(
                    f"The Prefect server at {self.url} wants its password. Set OPTRIAL_PASSWORD."
                ) from None
            return hosted  # such a server has no such route
        except (OSError, ValueError):
            return False
        return True

    def _tls(self) -> ssl.SSLContext:
        """Return TLS settings that trust the same certificates as Prefect's client."""
        context = ssl.create_default_context(cafile=self.settings.get("PREFECT_API_SSL_CERT_FILE"))
        skip = self.settings.get("PREFECT_API_TLS_INSECURE_SKIP_VERIFY", "")
        if skip.lower() in ("1", "true", "yes", "on"):
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context


def configured_server(settings: PrefectSettings, vacant: Collection[str] = ()) -> Endpoint | None:
    """The server that Prefect's settings name, if they name one.

    Raises:
        OptrialError: If it does not answer, unless its address is one of `vacant`.
    """
    if not settings.url:
        return None
    endpoint = Endpoint(settings.url, settings.credentials(), settings.source, settings.values)
    if endpoint.answers():
        return endpoint
    if endpoint.page in vacant:
        return None
    raise OptrialError(
        f"No Prefect server answers at {endpoint.url}, the address from {endpoint.source}. Start"
        " it, unset that address, or run with `--no-server`."
    )


_found: list[Endpoint] = []


def find_server(store: Store) -> Endpoint | None:
    """Find the server to report to: the one in Prefect's settings, or else the store's `serve`."""
    settings = read_settings()
    endpoint = configured_server(settings)
    if not endpoint and (notice := read_notice(store)) and is_running(notice["pid"]):
        served = Endpoint(notice["url"], settings.credentials(), settings=settings.values)
        endpoint = served if served.answers() else None
    _found[:] = [endpoint] if endpoint else []
    return endpoint


def exit_without_the_server(status: int) -> None:
    """Exit with `status` as soon as the run's server stops answering.

    At exit Prefect sends its remaining logs and events, and retries for over a minute if the server
    has gone. `run_on_server` drops that backlog when a call fails during the run. This covers a
    server that goes down after the run's last call.
    """

    def watch() -> None:
        time.sleep(1)
        while _found[0].is_up():
            time.sleep(1)
        os._exit(status)

    if _found:
        threading.Thread(target=watch, daemon=True).start()
