"""The numbers of one cell: its quantiles over time, and all its statistics at one step."""

from fractile_server.state.plan import PLAIN
from fractile_server.web.dashboard.frames import over_time
from fractile_server.web.dashboard.packing import Document, pack
from fractile_server.web.dashboard.pictures import fan, tally
from fractile_server.web.dashboard.selection import Chosen
from fractile_server.web.dashboard.statistics import describe, offered


def numbers(chosen: Chosen) -> Document:
    """Its fan over time, and every quantile with its interval at the chosen step."""
    layout, cell = chosen.layout, chosen.given.cell
    now = chosen.reader(cell)
    drawn, series = over_time(chosen, cell)
    count = int(now.read("count")[0])
    orders = sorted({*layout.spec.quantiles, chosen.order})
    lower, upper = now.read("interval", orders)
    others = [
        describe(layout, spec) | {"value": pack(now.read(name))}
        for name, spec in offered(layout, chosen.bank).items()
        if spec.bank == PLAIN and not spec.axes and name != "count"
    ]
    return {
        **chosen.when(),
        **layout.locate(cell),
        "cell": cell,
        "count": count,
        "orders": orders,
        "quantiles": pack(now.read("quantiles", orders)),
        "lower": pack(lower),
        "upper": pack(upper),
        "others": others,
        "series": drawn | tally(series) | {"fan": fan(chosen, series)},
    }
