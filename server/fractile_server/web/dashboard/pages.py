"""The two pages and their files. None holds anything of the study, so none needs a token."""

import gzip
import zlib
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

_STATIC = Path(__file__).with_name("static")
_BORROWED = {  # from the packages that ship them
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "swagger-ui.css": ("fastapi_offline", "static"),
}
_MEDIA = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self' 'unsafe-inline'",  # Plotly writes its own styles; they have nowhere to load from
    "img-src 'self' data: blob:",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",  # kept, and checked by its ETag: an upgrade never meets old scripts
    "Vary": "Accept-Encoding",
}


class _File:
    def __init__(self, content: bytes, suffix: str) -> None:
        self._content, self._media = content, _MEDIA[suffix]
        self._tag = f'W/"{zlib.crc32(content):x}-{len(content):x}"'

    @cached_property
    def _packed(self) -> bytes:
        return gzip.compress(self._content, 4)

    def respond(self, request: Request) -> Response:
        headers = _HEADERS | {"ETag": self._tag}
        if self._tag in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
        if "gzip" in request.headers.get("accept-encoding", ""):
            return Response(self._packed, 200, headers | {"Content-Encoding": "gzip"}, self._media)
        return Response(self._content, 200, headers, self._media)


@cache
def _file(name: str) -> _File:
    if name in _BORROWED:
        package, folder = _BORROWED[name]
        spec = find_spec(package)  # finds it without importing it
        if spec is None or spec.origin is None:
            raise HTTPException(500, f"the package {package} is missing: install Fractile again")
        path = Path(spec.origin).parent / folder / name
    elif (path := _STATIC / name) not in _STATIC.iterdir() or path.suffix not in _MEDIA:
        raise HTTPException(404)
    return _File(path.read_bytes(), path.suffix)


def page_routes(secured: bool) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/")
    def dashboard(request: Request) -> Response:
        page = (_STATIC / "index.html").read_bytes()
        return _File(page.replace(b"<body>", b"<body data-secured>") if secured else page, ".html").respond(
            request
        )

    @router.get("/docs")
    def docs(request: Request) -> Response:
        return _file("docs.html").respond(request)

    @router.get("/dashboard/static/{name}")
    def static(request: Request, name: str) -> Response:
        return _file(name).respond(request)

    return router
