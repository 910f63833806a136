"""Keeps other sites out of the server, and the page away from other hosts."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    # Plotly writes styles, and draws heat maps and downloads through data and blob images.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data: blob:; "
        "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?")


def is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def refusal(headers: Headers, listening: str) -> str | None:
    """Why a request is refused, if it is.

    A site that points its own name at this machine shows in Host, and one that merely sends a
    request here shows in Origin. Any port will do, so that an SSH tunnel works.
    """
    host = headers.get("host", "").lower()
    name = found[1] or found[2] if (found := _HOST.fullmatch(host)) else ""
    shared = not is_loopback(listening) and (name == listening.lower() or _address(name))
    if not (is_loopback(name) or shared):
        return "The explorer does not answer to this Host. Use the address that it printed."
    if headers.get("origin", f"http://{host}").lower() != f"http://{host}":
        return "The explorer answers only its own page, and this Origin is another."
    return None


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    listening: str

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        reason = refusal(Headers(scope=scope), self.listening)
        answer = PlainTextResponse(reason, 403) if reason else self.app
        await answer(scope, receive, with_policy)
