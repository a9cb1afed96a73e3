"""Read a study's maps, from its server or from its state folder."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, SupportsIndex
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import NDArray

from fractile._push.fields import integer
from fractile._shared.settings import STUDY_FILE, Server, read_settings
from fractile_protocol.errors import RefusedError, StateError, UnavailableError, UsageError

if TYPE_CHECKING:
    import xarray

    from fractile._shared.geometry import Mesh
    from fractile.multifidelity import Multifidelity

Map = NDArray[np.float64]
Step = SupportsIndex | None
Orders = float | Iterable[float] | None
Cells = str | slice | range | int | list[int] | NDArray[np.integer[Any]] | None

_ROUTES = ("quantiles", "interval", "multifidelity")  # every other map is under statistics/


class Study:
    """The maps of a study, as they are at the time of each call.

    Args:
        server: An `http://` URL, the path of `connection.env`, or a state folder. A folder whose server has
            stopped is read from its last checkpoint. Default: `FRACTILE_URL`.
        token: The bearer token, if it is not in `connection.env` or the environment.
        timeout: Seconds to wait for an answer.

    `step` may be left out for a field with one step. `cells` chooses flat C-order cells (a slice, ids, or
    text such as `"0:100,250"`), which then form the last axis in place of the field's shape. Cells with no
    data are NaN.
    """

    def __init__(self, server: Server = None, *, token: str | None = None, timeout: float = 120.0) -> None:
        if transport := _folder_transport(server):
            self._http = httpx.Client(base_url="http://localhost", transport=transport)
            return
        settings = read_settings(server, "FRACTILE_URL")
        url = settings["FRACTILE_URL"]
        if not url.startswith(("http://", "https://")):
            raise UsageError(f"queries go to FRACTILE_URL, which looks like http://host:port, not to {url}")
        token = token or settings.get("FRACTILE_TOKEN") or settings.get("FRACTILE_READ_TOKEN")
        self._http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=timeout,
            trust_env=url.startswith("https"),  # a cluster's web proxy must not see a token in the clear
        )

    def quantiles(
        self,
        field: str,
        step: Step = None,
        *,
        orders: Orders = None,
        view: str | None = None,
        cells: Cells = None,
    ) -> Map:
        """An array `(orders, *shape)`. An order between two tracked ones is interpolated."""
        return self.maps(field, "quantiles", step, orders=orders, view=view, cells=cells)

    def statistic(
        self, field: str, name: str, step: Step = None, *, view: str | None = None, cells: Cells = None
    ) -> Map:
        """An array `(*shape)` of "count", "mean", "variance" (ddof=1), "min", "max", "skewness", "kurtosis".

        "superquantile" has a first axis of orders, and "exceedance" one of thresholds.
        """
        return self.maps(field, name, step, view=view, cells=cells)

    def interval(
        self,
        field: str,
        step: Step = None,
        confidence: float = 0.95,
        *,
        orders: Orders = None,
        view: str | None = None,
        cells: Cells = None,
    ) -> tuple[Map, Map]:
        """Lower and upper confidence bounds of `quantiles`; infinite where the sample is too small to say."""
        both = self.maps(
            field, "interval", step, orders=orders, view=view, cells=cells, confidence=confidence
        )
        lower, upper = np.moveaxis(both, 1 if view == "robustness" else 0, 0)
        return lower, upper

    def maps(
        self,
        field: str,
        name: str,
        step: Step = None,
        *,
        orders: Orders = None,
        view: str | None = None,
        cells: Cells = None,
        confidence: float | None = None,
    ) -> Map:
        """Any map by its name. `view="robustness"` stacks all those views on a first axis."""
        route = name if name in _ROUTES else f"statistics/{quote(name, safe='')}"
        step = None if step is None else integer(step, "step")
        return self._array(
            field, route, orders, step=step, view=view, cells=_text(cells), confidence=confidence
        )

    def series(
        self,
        field: str,
        cell: SupportsIndex = 0,
        name: str = "quantiles",
        *,
        orders: Orders = None,
        view: str | None = None,
        confidence: float | None = None,
    ) -> Map:
        """One cell's map over all steps: an array `(steps, orders)` for quantiles, `(steps,)` for a mean."""
        number = integer(cell, "cell")
        return self._array(
            field, "series", orders, cell=number, statistic=name, view=view, confidence=confidence
        )

    def info(self) -> dict[str, Any]:
        """The definition, progress, workers, views and warnings: the JSON of `GET /v1/study`."""
        info: dict[str, Any] = self._request("GET", "/v1/study").json()
        return info

    def members(self) -> list[dict[str, Any]]:
        """Each member's id, state and inputs: the JSON items of `GET /v1/members`."""
        return self._members(missing=False)

    def missing(self) -> list[int]:
        """The members that still owe data: of those seen, and of 0 to `members` - 1."""
        return [item["member"] for item in self._members(missing=True)]

    def checkpoint(self) -> None:
        """Return when all that is in the maps now is on disk."""
        self._request("POST", "/v1/checkpoint", timeout=httpx.Timeout(None, connect=10.0))

    def multifidelity(self, field: str, step: Step = None, *, cells: Cells = None) -> "Multifidelity":
        """Control-variate estimates for a field with controls: `.mean()`, `.variance()`, `.quantiles()`."""
        from fractile.multifidelity.remote import from_study

        return from_study(self, field, step, cells)

    def robustness(self, field: str, step: Step = None) -> "xarray.Dataset":
        """The least and greatest perturbed-law indices over (input, delta, order, *dims)."""
        from fractile.robustness.remote import from_study

        return from_study(self, field, step)

    def to_xarray(
        self, fields: str | Iterable[str] | None = None, *, confidence: float = 0.95
    ) -> "xarray.Dataset":
        """Every map of `fields` (default: all) at every step, in memory: `FIELD_mean`, `FIELD_quantiles`, ...

        Missing members and the study's warnings are raised as warnings, and kept in `attrs["warnings"]`.
        `fractile export` writes the same dataset without holding it.
        """
        from fractile._results.dataset import to_xarray
        from fractile._results.reader import Results

        return to_xarray(Results(self, fields, confidence))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def _members(self, missing: bool) -> list[dict[str, Any]]:
        items: list[dict[str, Any]] = []
        start = 0
        while start is not None:
            query = {"missing": missing, "start": start, "limit": 10_000}
            page = self._request("GET", "/v1/members", params=query).json()
            items += page["members"]
            start = page["next"]
        return items

    def _mesh(self, field: str) -> "Mesh":
        from fractile._shared.geometry import Mesh

        return Mesh.decode(self._request("GET", f"/v1/fields/{quote(field, safe='')}/mesh").content)

    def _array(self, field: str, route: str, orders: Orders, **given: Any) -> Map:
        query = {key: value for key, value in given.items() if value is not None} | {"format": "npy"}
        if orders is not None:
            query["order"] = [
                float(order) for order in (orders if isinstance(orders, Iterable) else [orders])
            ]
        path = f"/v1/fields/{quote(field, safe='')}/{route}"
        array: Map = np.load(io.BytesIO(self._request("GET", path, params=query).content), allow_pickle=False)
        return array

    def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = self._http.request(method, path, **options)
        except httpx.TransportError as error:
            raise UnavailableError(f"no answer from {self._http.base_url}: {error}") from None
        # A response and its stream refer to each other, so large maps would pile up until a full collection.
        response.stream = httpx.ByteStream(b"")
        if response.is_success:
            return response
        is_problem = response.headers.get("content-type") == "application/problem+json"
        detail = (
            response.json()["detail"] if is_problem else f"{response.url} answered {response.status_code}"
        )
        if response.status_code in (401, 403, 421):
            raise RefusedError(detail, "credentials")
        if response.status_code == 507:
            raise StateError(detail)
        raise UsageError(detail) if response.status_code < 500 else UnavailableError(detail)


def _text(cells: Cells) -> str | None:
    if cells is None or isinstance(cells, str):
        return cells
    if isinstance(cells, tuple):
        raise UsageError(
            "cells are flat ids, in a list. For the cell at an index, use numpy.ravel_multi_index"
        )
    if isinstance(cells, slice | range):
        return ":".join("" if end is None else str(end) for end in (cells.start, cells.stop, cells.step))
    text = ",".join(str(integer(cell, "a cell id")) for cell in np.ravel(cells))
    if len(text) > 30_000:
        raise UsageError("so many cell ids do not fit in a request: fetch a range and index it")
    return text


def _folder_transport(server: Server) -> httpx.BaseTransport | None:
    """A transport that answers from a state folder, if `server` is one that no server holds.

    Reading state takes the server's kernels. The SDK does not import those: they plug in by an entry point.
    """
    if server is None or "://" in os.fspath(server) or not (Path(server) / STUDY_FILE).exists():
        return None
    from importlib.metadata import entry_points

    transport: httpx.BaseTransport | None = entry_points(group="fractile.readers")["folder"].load()(
        Path(server)
    )
    return transport
