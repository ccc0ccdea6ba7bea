"""Refusing requests that name another host, or that come from another site's page.

Listening on loopback does not keep web pages out. Any page can open a WebSocket to 127.0.0.1, or
point a DNS name of its own there. The browser then gives the page away in `Origin` or in `Host`.
Starlette's TrustedHostMiddleware reads only the second, and its CORSMiddleware refuses nothing.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from optrial.errors import InputError

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_AUTHORITY = re.compile(r"(?:([a-z0-9_.-]+)|\[([0-9a-f:.]+)\])(?::([0-9]{1,5}))?")


class _Authority(NamedTuple):
    """The part of an address that follows `http://`."""

    name: str
    port: int | None


def _parse(text: str) -> _Authority | None:
    """Read `name`, `name:port` or `[IPv6]:port`. Anything else gives None."""
    if not (match := _AUTHORITY.fullmatch(text.lower())):
        return None
    return _Authority(match[1] or match[2], int(match[3]) if match[3] else None)


def host_name(text: str) -> str:
    """Check a value of `--allow-host`, and return the name as a browser would send it."""
    found = _parse(text)
    if found is None or found.port is not None:
        raise InputError(
            f"`--allow-host`: {text!r} is not a host name. Give one like trials.example.org, in"
            " ASCII and without a scheme, port, path or wildcard."
        )
    return found.name


class HostGuard:
    """ASGI middleware that answers 403 unless `Host` and `Origin` both name this server.

    Args:
        app: What answers the other requests.
        host: The address on which the server listens.
        port: Its port.
        proxies: Further names, at which a proxy passes requests on to it.
    """

    def __init__(self, app: ASGIApp, host: str, port: int, proxies: Iterable[str]) -> None:
        self.app = app
        self.proxies = set(proxies)
        self.names = {host, *_LOOPBACK, *self.proxies}
        self.addresses = {_Authority(name, port) for name in self.names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        header = None if scope["type"] == "lifespan" else self._foreign(Headers(scope=scope))
        answer: ASGIApp
        if header is None:
            answer = self.app
        elif scope["type"] == "websocket":
            answer = WebSocketClose()
        else:
            answer = PlainTextResponse(
                f"The request's {header} is not a name of this server. Behind a proxy, give"
                " `optrial serve` the proxy's name with `--allow-host`.",
                status_code=403,
            )
        await answer(scope, receive, send)

    def _foreign(self, headers: Headers) -> str | None:
        """The name of the header that must be refused, if there is one."""
        host = _parse(headers.get("host", ""))
        # Its port is free, because an SSH tunnel may begin at any.
        if host is None or host.name not in self.names:
            return "Host"
        if "origin" not in headers:
            return None
        origin = _parse(headers["origin"].partition("://")[2])
        if origin and (origin == host or origin in self.addresses or origin.name in self.proxies):
            return None
        return "Origin"
