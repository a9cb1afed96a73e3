"""The multifidelity estimates of one cell, and what the controls gain."""

from fractile_server.web.dashboard.packing import Document, pack
from fractile_server.web.dashboard.selection import Chosen


def gain(chosen: Chosen) -> Document:
    summary = chosen.reader(chosen.given.cell).multifidelity()
    rows: list[Document] = []
    reasons: dict[str, list[str]] = {}
    for names, estimate in (
        (["mean"], summary.mean()),
        (["variance"], summary.variance()),
        ([f"quantile {order}" for order in summary.orders], summary.quantiles()),
    ):
        for row, name in enumerate(names):
            columns = estimate.value, estimate.stderr, estimate.gain, estimate.pairs
            rows.append({"name": name, "numbers": pack([column.flat[row] for column in columns])})
            for reason, where in estimate.reasons.items():
                if where.flat[row]:
                    reasons.setdefault(reason, []).append(name)
    notes = [
        reason if len(names) == len(rows) else f"{reason} ({', '.join(names)})"
        for reason, names in reasons.items()
    ]
    return chosen.when() | {"rows": rows, "notes": notes}
