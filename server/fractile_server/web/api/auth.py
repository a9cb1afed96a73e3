"""Who may ask: the Host and Origin checks, the limit on bodies, and the bearer tokens."""

import hmac
import ipaddress
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fractile_protocol.labels_token import labels_token
from fractile_server.transport.network import Credentials
from fractile_server.web.api.problems import problem

_BODY_BYTES = 1 << 20
_LABEL_ROUTES = ("/v1/fields/{field}/labels", "/v1/fields/{field}/labels/doubts")


class SameSite:
    """Keeps a web page from driving a server that its visitor can reach.

    Such a page either calls across origins, which Origin shows, or points a name of its own at the server's
    address, which Host shows. A literal address in Host is therefore always safe.
    """

    def __init__(self, app: ASGIApp, names: list[str]) -> None:
        self._app = app
        self._names = {"localhost", *(name.lower() for name in names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(Headers(scope=scope)) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, headers: Headers) -> Response | None:
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if name not in self._names and not _is_address(name):
            return problem(
                403, f"this server does not go by the Host {name!r}: start it with --allow-host NAME"
            )
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            return problem(403, f"requests from pages of another Origin ({origin}) are not allowed")
        return None


class SmallBodies:
    """Stops reading a large body. A route reads its body into memory before the token is checked."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > _BODY_BYTES:
                raise HTTPException(413, f"a request's body is limited to {_BODY_BYTES:,} bytes")
            return message

        # The one route that takes large bodies reads them itself, after the token, and has its own limit.
        is_labels = scope.get("method") == "PUT" and scope["path"].endswith("/labels")
        await self._app(scope, receive if is_labels else counted, send)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def token_check(credentials: Credentials | None) -> Callable[..., object]:
    """A dependency that lets the full token do anything, the read-only token GET, and pushers set labels."""
    if credentials is None:
        return lambda: None
    bearer = HTTPBearer(
        auto_error=False, description="FRACTILE_TOKEN or FRACTILE_READ_TOKEN of connection.env"
    )

    async def check(
        request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(bearer)]
    ) -> None:
        token = given.credentials.encode(errors="replace") if given else b""
        if hmac.compare_digest(token, credentials.token.encode()):
            return
        sets_labels = request.method != "GET" and request.scope["route"].path in _LABEL_ROUTES
        if sets_labels and hmac.compare_digest(token, labels_token(credentials.client_key).encode()):
            return
        if not hmac.compare_digest(token, credentials.read_token.encode()):
            cause = "the bearer token is wrong" if token else "this server needs a bearer token"
            advice = "use FRACTILE_TOKEN or FRACTILE_READ_TOKEN from its connection.env"
            raise HTTPException(401, f"{cause}: {advice}", {"WWW-Authenticate": "Bearer"})
        if request.method != "GET":
            raise HTTPException(403, "the read-only token cannot do this: use FRACTILE_TOKEN")

    return check
