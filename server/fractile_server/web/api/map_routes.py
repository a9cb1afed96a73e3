"""The routes that serve maps."""

import io
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from pydantic_core import to_json

from fractile._results.meaning import CONVENTIONS, map_units
from fractile_protocol import limits
from fractile_protocol.errors import UsageError, choices
from fractile_server.query.backend import Backend
from fractile_server.query.maps import MapRequest, MapResult, read_map
from fractile_server.web.api.models import Map
from fractile_server.web.api.problems import documented

_NPY = "application/octet-stream"


class _Choices(BaseModel):
    order: list[float] = Field(
        [], max_length=1000, description="May be repeated. Default: the tracked orders"
    )
    view: str | None = Field(None, description="A view, or `robustness` for all those views on a first axis")
    confidence: float = Field(0.95, gt=0, lt=1, description="Of an interval")
    format: Literal["json", "npy"] = "json"


class MapChoices(_Choices):
    step: int | None = Field(None, description="May be left out for a field with one step")
    cells: str | None = Field(None, description="Flat C-order ids and ranges, such as `0:100,250` or `::10`")


class SeriesChoices(_Choices):
    cell: int = Field(0, ge=0, description="A flat C-order id")
    statistic: str = Field("quantiles", description="`quantiles`, `interval`, `multifidelity` or a statistic")


def map_routes(backend: Backend) -> APIRouter:
    binary: dict[int | str, dict[str, Any]] = {
        200: {"content": {_NPY: {}}, "description": "With `format=npy`, `values` alone as a NumPy file"}
    }
    router = APIRouter(
        prefix="/v1/fields/{field}", tags=["maps"], responses=documented(404, 413, 422, 503) | binary
    )

    def serve(http: Request, request: MapRequest, given: _Choices) -> Response:
        for key in http.query_params:  # a misspelt `view` or `order` must not get the default map
            if key not in type(given).model_fields:
                raise UsageError(f"unknown parameter {key!r}. {choices(key, type(given).model_fields)}")
        request = request._replace(orders=given.order, view=given.view, confidence=given.confidence)
        if given.format == "npy":
            return _as_npy(
                read_map(backend, request, limits.BINARY_VALUES, "ask for fewer `cells`", counts=False)
            )
        advice = "use format=npy, or ask for fewer `cells` or one `order`"
        result = read_map(backend, request, limits.JSON_VALUES, advice, counts=True)
        return _as_json(request, result, backend.folder.study.fields[request.field].units)

    def one_step(http: Request, field: str, name: str, given: MapChoices) -> Response:
        return serve(http, MapRequest(field, name, given.step, cells=given.cells), given)

    @router.get("/quantiles", response_model=Map)
    def quantiles(http: Request, field: str, given: Annotated[MapChoices, Query()]) -> Response:
        """The current quantile maps. An order between tracked ones is interpolated, and marked so."""
        return one_step(http, field, "quantiles", given)

    @router.get("/interval", response_model=Map)
    def interval(http: Request, field: str, given: Annotated[MapChoices, Query()]) -> Response:
        """Lower and upper confidence bounds of the quantile maps."""
        return one_step(http, field, "interval", given)

    @router.get("/statistics/{name}", response_model=Map)
    def statistic(http: Request, field: str, name: str, given: Annotated[MapChoices, Query()]) -> Response:
        """Any other map: count, mean, variance, min, max, skewness, kurtosis, superquantile, exceedance."""
        return one_step(http, field, name, given)

    @router.get("/multifidelity", response_model=Map)
    def multifidelity(http: Request, field: str, given: Annotated[MapChoices, Query()]) -> Response:
        """The state from which the SDK makes control-variate estimates."""
        return one_step(http, field, "multifidelity", given)

    @router.get("/series", response_model=Map)
    def series(http: Request, field: str, given: Annotated[SeriesChoices, Query()]) -> Response:
        """One cell over all steps."""
        return serve(http, MapRequest(field, given.statistic, series=True, cells=str(given.cell)), given)

    return router


def _as_json(request: MapRequest, result: MapResult, units: str) -> Response:
    assert result.counts
    name = request.name
    described = Map(
        field=request.field,
        statistic=name,
        view=request.view,
        step=None if request.series else result.steps[0],
        steps=list(result.steps) if request.series else None,
        axes=result.axes,
        shape=list(result.shape),
        units=map_units(name, units),
        convention=CONVENTIONS.get(name),
        count_min=result.counts[0],
        count_max=result.counts[1],
        values=None,
        **result.labels,
    )
    values = result.values.astype(np.int64) if name == "count" else result.values
    body = to_json(described.model_dump() | {"values": values.tolist()}, inf_nan_mode="null")
    return Response(body, media_type="application/json")


def _as_npy(result: MapResult) -> Response:
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, np.lib.format.header_data_from_array_1_0(result.values))
    data = result.values.reshape(-1).view(np.uint8).data

    async def pieces() -> AsyncIterator[bytes | memoryview]:
        yield head.getvalue()
        for at in range(0, len(data), 1 << 20):
            yield data[at : at + (1 << 20)]

    headers = {"Content-Length": str(head.tell() + len(data))}
    if any(marks := result.labels.get("interpolated", ())):
        orders = zip(result.labels["orders"], marks, strict=True)
        headers["Fractile-Interpolated"] = ", ".join(str(order) for order, marked in orders if marked)
    return StreamingResponse(pieces(), headers=headers, media_type=_NPY)
