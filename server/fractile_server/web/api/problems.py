"""Every error as an RFC 9457 problem document."""

import json
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from fractile_protocol.errors import FractileError, StateError, UnavailableError
from fractile_server.query.maps import NotFoundError, TooLargeError
from fractile_server.web.api.models import Problem

_MEDIA = "application/problem+json"
_STATUS = {NotFoundError: 404, TooLargeError: 413, UnavailableError: 503, StateError: 507}


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return Response(json.dumps(document), status, headers, _MEDIA)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`."""
    content = {_MEDIA: {"schema": Problem.model_json_schema()}}
    return {status: {"description": HTTPStatus(status).phrase, "content": content} for status in statuses}


def _parameter(location: Sequence[str | int]) -> str | int:
    """The name of the parameter or key at fault, or "body" if it is the body as a whole."""
    return location[1] if len(location) > 1 and isinstance(location[1], str) else location[0]


def handle_errors(app: FastAPI) -> None:
    @app.exception_handler(FractileError)
    def ours(_: Request, error: FractileError) -> Response:
        status = next((status for kind, status in _STATUS.items() if isinstance(error, kind)), 422)
        return problem(status, str(error), {"Retry-After": "1"} if status == 503 else None)

    @app.exception_handler(RequestValidationError)
    def invalid(_: Request, error: RequestValidationError) -> Response:
        causes = (f"{_parameter(item['loc'])}: {item['msg']}" for item in error.errors())
        return problem(422, "; ".join(causes))

    @app.exception_handler(HTTPException)
    def routing(request: Request, error: HTTPException) -> Response:
        unknown = f"there is no route {request.url.path}: /docs lists them"
        return problem(
            error.status_code, unknown if error.status_code == 404 else error.detail, error.headers
        )
