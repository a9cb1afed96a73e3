"""The cards of a cell's distribution, and of how a scalar's quantiles settle."""

from fractile_server.query.distribution import read_distribution, read_history
from fractile_server.query.request import MapRequest
from fractile_server.web.dashboard.packing import Document
from fractile_server.web.dashboard.selection import Chosen


def distribution(chosen: Chosen) -> Document:
    given = chosen.given
    request = MapRequest(given.field, "quantiles", given.step, cells=str(given.cell), view=given.view)
    return read_distribution(chosen.backend, request).model_dump() | chosen.when()


def history(chosen: Chosen) -> Document:
    return read_history(chosen.backend, chosen.given.field).model_dump()
