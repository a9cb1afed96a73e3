"""Read a study's maps, from its server or from its state folder."""

import io
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, Self, SupportsIndex, overload

import numpy as np

from fractile import _plugins
from fractile._http import Cells, Client, Map, Numbers, Step
from fractile._shared.settings import Server
from fractile._summary import summarise

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from fractile.multifidelity import Multifidelity

__all__ = ["Cells", "Map", "Orders", "Step", "Study"]

Orders = Numbers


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
        self._client = Client(server, token=token, timeout=timeout)

    @property
    def url(self) -> str | None:
        """The address of the server and its dashboard. None for a state folder that no server holds."""
        return self._client.url

    @property
    def folder(self) -> Path | None:
        """The state folder, unless the study was opened by its URL."""
        return self._client.folder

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
        self,
        field: str,
        name: str,
        step: Step = None,
        *,
        orders: Orders = None,
        thresholds: Numbers = None,
        view: str | None = None,
        cells: Cells = None,
    ) -> Map:
        """An array `(*shape)` of "count", "mean", "variance", "std", "min", "max", "skewness" or "kurtosis".

        "superquantile" has a first axis of orders, and "exceedance" one of thresholds. A field with a sketch
        answers for any `orders` and `thresholds`.
        """
        return self.maps(field, name, step, orders=orders, thresholds=thresholds, view=view, cells=cells)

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
        thresholds: Numbers = None,
        view: str | None = None,
        cells: Cells = None,
        confidence: float | None = None,
    ) -> Map:
        """Any map by its name. `view="robustness"` stacks all those views on a first axis."""
        return self._client.maps(
            field,
            name,
            step,
            orders=orders,
            thresholds=thresholds,
            view=view,
            cells=cells,
            confidence=confidence,
        )

    def series(
        self,
        field: str,
        cell: SupportsIndex = 0,
        name: str = "quantiles",
        *,
        orders: Orders = None,
        thresholds: Numbers = None,
        view: str | None = None,
        confidence: float | None = None,
    ) -> Map:
        """One cell's map over all steps: an array `(steps, orders)` for quantiles, `(steps,)` for a mean."""
        return self._client.series(
            field, cell, name, orders=orders, thresholds=thresholds, view=view, confidence=confidence
        )

    def info(self) -> dict[str, Any]:
        """The definition, progress, workers, views and warnings: the JSON of `GET /v1/study`."""
        return self._client.info()

    def members(self) -> list[dict[str, Any]]:
        """Each member's id, state and inputs: the JSON items of `GET /v1/members`."""
        return self._client.members()

    def missing(self) -> list[int]:
        """The members that still owe data: of those seen, and of 0 to `members` - 1."""
        return [item["member"] for item in self._client.members(missing=True)]

    def checkpoint(self) -> None:
        """Return when all that is in the maps now is on disk."""
        self._client.checkpoint()

    def multifidelity(
        self, field: str, step: Step = None, *, cells: Cells = None, snapshot: bool = True
    ) -> "Multifidelity":
        """Control-variate estimates for a field with controls: `.mean()`, `.variance()`, `.quantiles()`.

        A snapshot is fetched whole, and outlives the server. With `snapshot=False` the server computes each
        estimate when it is asked for, which is much faster for a large field.
        """
        from fractile.multifidelity.remote import from_study

        return from_study(self._client, field, step, cells, snapshot=snapshot)

    def robustness(self, field: str, step: Step = None) -> "xarray.Dataset":
        """The least and greatest perturbed-law indices over (input, delta, order, *dims)."""
        from fractile.robustness.remote import from_study

        return from_study(self._client, field, step)

    def sensitivity(
        self, field: str, step: Step = None, *, cells: Cells = None, second_order: bool = False
    ) -> "xarray.Dataset":
        """Sobol' indices: the share of each cell's variance that is due to each input.

        `first_order` and `total` are over (input, *dims), each with bounds such as `total_lower` and
        `total_upper`. `unexplained` is the share that the fit leaves, and `reasons` flags the doubtful cells.
        The doubts are also raised as warnings. The study needs a `[sensitivity]` table.
        """
        from fractile._results.sensitivity import sensitivity

        return sensitivity(self._client, field, step, cells, second_order)

    @overload
    def predict(
        self,
        field: str,
        inputs: Mapping[str, float | str],
        step: Step = None,
        *,
        cells: Cells = None,
        return_error: Literal[False] = False,
    ) -> Map: ...

    @overload
    def predict(
        self,
        field: str,
        inputs: Mapping[str, float | str],
        step: Step = None,
        *,
        cells: Cells = None,
        return_error: Literal[True],
    ) -> tuple[Map, Map]: ...

    def predict(
        self,
        field: str,
        inputs: Mapping[str, float | str],
        step: Step = None,
        *,
        cells: Cells = None,
        return_error: bool = False,
    ) -> Map | tuple[Map, Map]:
        """The field for any inputs, as an array `(*shape)`, from the polynomial that `[sensitivity]` fits.

        With `return_error`, a second array gives its expected (root mean square) difference from a real run.
        """
        from fractile._results.sensitivity import predict

        values, error = predict(self._client, field, inputs, step, cells)
        return (values, error) if return_error else values

    def to_xarray(
        self,
        fields: str | Iterable[str] | None = None,
        *,
        confidence: float = 0.95,
        orders: Iterable[float] = (),
        thresholds: Iterable[float] = (),
        second_order: bool = False,
    ) -> "xarray.Dataset":
        """Every map of `fields` (default: all) at every step, in memory: `FIELD_mean`, `FIELD_quantiles`, ...

        Missing members and the study's warnings are raised as warnings, and kept in `attrs["warnings"]`.
        In fields with a sketch, `orders` and `thresholds` take the place of the declared ones.
        `second_order` adds the Sobol' index of each pair of inputs.
        `fractile export` writes the same dataset without holding it.
        """
        from fractile._results.dataset import to_xarray
        from fractile._results.reader import Results

        return to_xarray(Results(self._client, fields, confidence, orders, thresholds, second_order))

    def plot(self, field: str | None = None, **options: Any) -> "Figure":
        """A matplotlib figure: maps of a 2-D field or a mesh, and a fan chart of a line or of one cell.

        `options` are those of `fractile plot`, such as `step`, `statistic`, `orders`, `view` and `at`. The
        study's warnings are written at its foot, and raised.
        """
        figure: Figure = _plugins.load("fractile.functions", "figure", "Study.plot")(
            self._client, field, **options
        )
        # Jupyter knows how to show a figure only once pyplot has made one, and this one is not pyplot's.
        vars(figure)["_repr_png_"] = partial(_png, figure)
        return figure

    def close(self) -> None:
        self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return summarise(self._client).text()

    def _repr_html_(self) -> str:
        return summarise(self._client).html()


def _png(figure: "Figure") -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
