"""The numbers of one cell: its quantiles, its multifidelity gain and its perturbed-law indices."""

from dataclasses import replace

from fractile_server.query.maps import NotFoundError
from fractile_server.state.plan import view_bank
from fractile_server.web.dashboard.pictures import Document, fan, over_time, pack, tally
from fractile_server.web.dashboard.selection import Chosen
from fractile_server.web.dashboard.statistics import describe, offered

_ROBUSTNESS = "robustness"
_PLAIN_NUMBERS = ("mean", "variance", "min", "max", "skewness", "kurtosis", "effective_count")


def numbers(chosen: Chosen) -> Document:
    """Its fan over time, and every quantile with its interval at the chosen step."""
    layout, cell = chosen.layout, chosen.given.cell
    now = chosen.source(str(cell))
    series, drawn = over_time(chosen, cell)
    count = int(now.read("count")[0])
    lower, upper = now.read("interval")
    others = [
        describe(layout, name, statistic) | {"value": float(now.read(name)[0])}
        for name, statistic in offered(layout, chosen.bank).items()
        if name in _PLAIN_NUMBERS
    ]
    return {
        **chosen.when(),
        **layout.locate(cell),
        "cell": cell,
        "count": count,
        "orders": layout.spec.quantiles,
        "quantiles": pack(now.read("quantiles")),
        "lower": pack(lower),
        "upper": pack(upper),
        "others": others,
        "series": drawn | tally(series) | {"fan": fan(chosen, series)},
    }


def gain(chosen: Chosen) -> Document:
    summary = chosen.source(str(chosen.given.cell)).multifidelity()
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


def pli(chosen: Chosen) -> Document:
    """The least and greatest index at the chosen order, by input and δ."""
    from fractile.robustness import perturbations
    from fractile.robustness._indices import indices

    layout, cell = chosen.layout, chosen.given.cell
    bank = layout.banks.get(view_bank(_ROBUSTNESS))
    if bank is None:
        raise NotFoundError(f"the study's [robustness] table does not cover {layout.name!r}")
    covered = bank.ids is None or cell in bank.ids
    if not covered or layout.spec.step_index[chosen.given.step] not in bank.steps:
        return chosen.when() | {"covered": False}
    views = [view for view in chosen.backend.folder.record.views if view["group"] == _ROBUSTNESS]
    source = replace(chosen.source(str(cell)), view=_ROBUSTNESS)
    order = layout.spec.quantiles[chosen.order]
    sizes = source.read("effective_count")[:, 0]
    quantiles = source.read("quantiles", [order])[..., 0]
    superquantiles = source.read("superquantile")[:, [chosen.order], 0]
    doubts = perturbations.size_warnings(views, sizes, perturbations.needed_size([order]))
    found = indices(views, [order], quantiles, superquantiles, sizes, (), doubts).isel(order=0)
    shown = ("pli_min", "pli_max", "law_min", "law_max")
    reasons = sorted(set(found["reason"].values.flat) - {""})
    warnings = [line for line in found.attrs["warnings"].splitlines() if "superquantile" not in line]
    return chosen.when() | {
        "covered": True,
        "empty": not sizes[0],
        "deltas": found["delta"].values.tolist(),
        "inputs": [
            {"name": name} | {key: found[key].values[place].tolist() for key in shown}
            for place, name in enumerate(found["input"].values.tolist())
        ],
        "notes": [
            *(f"Some indices have no value: {reason}" for reason in reasons),
            *(line.removeprefix("robustness: ") for line in warnings),
        ],
    }
