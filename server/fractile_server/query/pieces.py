"""Cuts the reading of a map into queries that take little memory and do not hold up pushes."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fractile_protocol.cells import cell_ids
from fractile_server.state.plan import BankPlan, Span
from fractile_server.state.query import Query

_PIECE_WORDS = 1 << 19  # the most words of result, or of gathered state, in one query


class ChosenCells(NamedTuple):
    """Positions in a bank, and where each goes in the result."""

    positions: range | NDArray[np.int64]
    places: range | NDArray[np.int64]


def bank_positions(bank: BankPlan, wanted: list[range] | NDArray[np.int64]) -> ChosenCells:
    if isinstance(wanted, list) and bank.ids is None and len(wanted) == 1 and wanted[0].step == 1:
        return ChosenCells(wanted[0], range(len(wanted[0])))
    ids = cell_ids(wanted) if isinstance(wanted, list) else wanted
    places = np.argsort(ids, kind="stable")
    positions = ids[places]
    if bank.ids is not None:
        kept = np.isin(positions, bank.ids)
        positions, places = bank.ids.searchsorted(positions[kept]), places[kept]
    return ChosenCells(positions, places)


def split_query(
    template: Query, words: int, chosen: ChosenCells, owned: Span, owner: int
) -> Iterator[tuple[int, Query, slice | NDArray[np.int64]]]:
    """One owner's share of a map, as (owner, query, places in the result). A cell of a step takes `words`."""
    start, stop = (bisect_left(chosen.positions, end) for end in owned)
    if not isinstance(chosen.positions, range):
        words *= 16  # scattered cells are gathered with all their rows
    steps = max(1, _PIECE_WORDS // words)
    for first in range(*template.steps, steps):
        last = min(first + steps, template.steps[1])
        size = max(1, _PIECE_WORDS // (words * (last - first)))
        for at in range(start, stop, size):
            positions, places = (each[at : min(at + size, stop)] for each in chosen)
            cells = (positions.start, positions.stop) if isinstance(positions, range) else positions
            query = template._replace(steps=(first, last), cells=cells)
            yield owner, query, slice(places.start, places.stop) if isinstance(places, range) else places
