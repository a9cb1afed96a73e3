"""Reads members' inputs from a CSV file, however a spreadsheet saved it. Where it must guess, it refuses."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fractile_protocol import limits
from fractile_protocol.errors import UsageError, choices
from fractile_protocol.laws import Value
from fractile_server.launcher.design.csv_text import TITLES, check_legible, read_csv_text
from fractile_server.launcher.design.decimals import MARKS, exact, readings

MEMBER = "member"  # the column of ids, if there is one

_DELIMITERS = "\t;|, "  # A comma may be a decimal mark, and a space part of a name, so they come last.
_ONE_COLUMN = "\x1f"  # a delimiter that no file has
_SPREADSHEET_ERROR = re.compile("#(#|N/A|[A-Z/0]+[!?])")  # such as #REF!
_SUMMARIES = re.compile(r"(grand |sub)?totals?|sum|mean|average|median|gesamt|summe|somme|moyenne", re.I)


@dataclass(frozen=True)
class InputTable:
    path: Path
    members: list[int]
    lines: list[int]  # where each member is in the file
    columns: dict[str, list[Value]]
    notes: list[str]  # for the user: what was passed over, and what looks wrong


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: Path,
    required: Mapping[str, tuple[float, float]],
    known: Collection[str] = (),
    decimal: str | None = None,
    labels: Mapping[str, Collection[str]] | None = None,
) -> InputTable:
    """Each row below the header is a member, and each column of numbers is an input.

    Args:
        required: The inputs that must be there, each with its least and greatest value.
        known: Further names, such as those in the command. A column of text is an input if it has one of
            them. A header that differs from any name in letter case alone takes its spelling.
        decimal: The decimal mark. By default the file must show it.
        labels: For the required inputs that are categories of text, their values.
    """
    labels = labels or {}
    text, guessed = read_csv_text(path)
    delimiter, header, rows = _find_header(path, text, required, known)
    spellings = [*required, *known, MEMBER]
    names = [_spell(cell, spellings) for cell in header.cells]
    _check_names(path, header, names, required)
    for row in rows:
        _check_row(path, row, len(names), delimiter, labels.get(names[0], ()))
    lines = [row.line for row in rows]
    numeric: dict[str, list[str]] = {}
    columns: dict[str, list[Value]] = {}
    notes = [f"{path}: the names of the inputs are on line {header.line}"] if header.line > 1 else []
    for index, name in enumerate(names):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in rows]
        if name in labels:
            columns[name] = _categories(path, lines, name, cells, labels[name])
        elif name in required or (name and any(map(readings, cells))):
            numeric[name] = cells
        elif name in known and name != MEMBER:
            check_legible(path, guessed, zip(lines, cells, strict=True))
            columns[name] = _texts(path, lines, name, cells)
        elif name:
            notes.append(
                f"{path}: column {name!r} has no numbers and is not asked for, so it is not an input"
            )
        elif any(map(readings, cells)) and not _is_row_index(cells):
            raise UsageError(f"{path}, line {header.line}: column {index + 1} has numbers but no name")
    if guessed and (odd := [name for name in numeric if not name.isascii() and name not in spellings]):
        notes.append(f"{path} is not UTF-8. It was read as Windows-1252, which names a column {odd[0]!r}")
    numbers = _numbers(path, lines, numeric, delimiter, decimal)
    ids = numbers.pop(MEMBER) if MEMBER in numbers and MEMBER not in required else None
    for name, column in numbers.items():
        low, high = required.get(name, (-math.inf, math.inf))
        for line, value in zip(lines, column, strict=True):
            if not low <= float(value) <= high:
                raise UsageError(
                    f"{path}, line {line}: {name} = {exact(value)} is outside the range of its law in the "
                    f"study file, [{low}, {high}]"
                )
        columns[name] = list(column)
    members = list(range(len(rows))) if ids is None else _members(path, lines, ids)
    return InputTable(path, members, lines, columns, notes)


def _is_row_index(cells: list[str]) -> bool:
    return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def _texts(path: Path, lines: list[int], name: str, cells: list[str]) -> list[Value]:
    for line, cell in zip(lines, cells, strict=True):
        if not cell or _SPREADSHEET_ERROR.match(cell) or "\0" in cell:
            cause = f"{cell[:40]!r} is not a value" if cell else "there is no value"
            raise UsageError(f"{path}, line {line}, column {name!r}: {cause}")
    return list(cells)


def _categories(
    path: Path, lines: list[int], name: str, cells: list[str], labels: Collection[str]
) -> list[Value]:
    """Each cell in the spelling of its category."""
    spelt = {cell: _spell(cell, list(labels)) for cell in set(cells)}
    valid = set(labels)
    for line, cell in zip(lines, cells, strict=True):
        if spelt[cell] not in valid:
            raise UsageError(
                f"{path}, line {line}, column {name!r}: {cell[:40]!r} is not one of its law's values. "
                f"{choices(cell, labels)}"
            )
    return [spelt[cell] for cell in cells]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _spell(cell: str, spellings: list[str]) -> str:
    alike = {name for name in spellings if _fold(name) == _fold(cell)}
    return alike.pop() if len(alike) == 1 else cell


def _split(path: Path, text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield _Row(line, list(filter(None, cells)) if delimiter == " " else cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from None


def _is_comment(row: _Row) -> bool:
    return row.cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(row.cells[0])


def _find_header(
    path: Path, text: str, required: Collection[str], known: Collection[str]
) -> tuple[str, _Row, list[_Row]]:
    """The delimiter, the header, and the rows of members."""
    # A table with no numbers at all shows its header only by a name that is asked for.
    for wanted in (required, *([name] for name in (() if required else known))):
        if found := _read_rows(path, text, wanted):
            return found
    raise UsageError(f"{path} has no row of names with rows of numbers below it, one for each member")


def _read_rows(path: Path, text: str, required: Collection[str]) -> tuple[str, _Row, list[_Row]] | None:
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)  # Excel's way to name it
    body = "\n" + text[declared.end() :] if declared else text
    found = []
    for delimiter in declared[1] if declared else _DELIMITERS + _ONE_COLUMN:
        rows = _split(path, body, delimiter)
        if start := _first_rows(path, rows, required):
            header, first = start
            if delimiter == " " and len(header.cells) != len(first.cells):
                continue
            if declared or len(header.cells) > 1 or delimiter == _ONE_COLUMN:
                named = {*map(_fold, header.cells)} & {*map(_fold, required)}
                found.append((len(named), delimiter, header, first, rows))
    if not found:
        return None
    _, delimiter, header, first, rows = max(found, key=lambda each: each[0])
    members = [row for row in (first, *rows) if row.cells != header.cells and not _is_comment(row)]
    if len(members) > limits.MEMBERS:
        raise UsageError(f"{path} has more rows than the limit of {limits.MEMBERS:,} members")
    return delimiter, header, members


def _first_rows(path: Path, rows: Iterator[_Row], required: Collection[str]) -> tuple[_Row, _Row] | None:
    """Take the titles, the header and the first member from `rows`, and return the last two.

    The header is the row that names the inputs or, failing that, the last one above the numbers.
    """
    wanted = set(map(_fold, required))
    header, certain, doubtful = None, False, None
    for row in islice(rows, TITLES):
        numbers = [bool(readings(cell)) for cell in row.cells if cell]
        if _is_comment(row):  # NumPy writes its header as a comment.
            bare = [row.cells[0].removeprefix("#").strip(), *row.cells[1:]]
            if certain or any(numbers) or (header and len(header.cells) > len(bare)):
                continue
            row = _Row(row.line, bare if bare[0] or len(bare) == 1 else bare[1:])
        elif header and (certain or all(numbers) or (any(numbers) and _as_wide(header, row))):
            if certain or not wanted:
                return header, row
            # This header lacks an input. That is reported, unless a better header follows.
            doubtful = doubtful or (header, row)
        if all(numbers) and numbers:
            break  # nothing below a member is the header
        if not any(numbers) or (wanted and wanted <= set(map(_fold, row.cells))):
            header, certain = row, bool(wanted) and wanted <= set(map(_fold, row.cells))
    return doubtful


def _as_wide(header: _Row, row: _Row) -> bool:
    """Whether `row` may be a member below `header`, unlike "Runs;500" below a title."""
    return sum(map(bool, header.cells)) >= min(2, sum(map(bool, row.cells)))


def _check_names(path: Path, header: _Row, names: list[str], required: Collection[str]) -> None:
    where = f"{path}, line {header.line}"
    for index, name in enumerate(names):
        if name and name in names[:index]:
            raise UsageError(f"{where}: two columns are named {name!r}")
    if absent := [name for name in required if name not in names]:
        present = ", ".join(repr(name) for name in names if name)
        raise UsageError(f"{where}: no column for the study's input {absent[0]!r}. The header has {present}.")


def _check_row(path: Path, row: _Row, width: int, delimiter: str, labels: Collection[str]) -> None:
    """`labels` are the categories of the first column, which may well be "mean" or "total"."""
    where = f"{path}, line {row.line}"
    if any(row.cells[width:]):
        hint = ". With decimal commas, separate the columns with semicolons" if delimiter == "," else ""
        raise UsageError(f"{where} has {len(row.cells)} cells, but the header has {width}{hint}")
    for cell in row.cells:
        if "\n" in cell and delimiter in cell and any(map(readings, re.split(f"[\n{delimiter}]", cell))):
            raise UsageError(f"{where}: a quotation mark is left open, and swallows the rows below it")
    if _SUMMARIES.fullmatch(label := row.cells[0].rstrip(": ")) and label not in labels:
        raise UsageError(f"{where} is a summary ({label!r}), not a member: delete it")


def _numbers(
    path: Path, lines: list[int], texts: dict[str, list[str]], delimiter: str, decimal: str | None
) -> dict[str, list[float]]:
    shown: dict[str, str] = {}  # for each decimal mark, the first cell that can only be read with it
    showing = set()  # the columns that have such a cell
    read = {name: [readings(cell) for cell in cells] for name, cells in texts.items()}
    for name, cells in texts.items():
        for line, cell, meanings in zip(lines, cells, read[name], strict=True):
            if not meanings or (decimal and decimal not in meanings):
                how = f" with a decimal {MARKS[decimal]}" if decimal and meanings else ""
                cause = f"{cell[:40]!r} is not a finite number{how}" if cell else "there is no value"
                raise UsageError(f"{path}, line {line}, column {name!r}: {cause}")
            if len(meanings) == 1:
                shown.setdefault(next(iter(meanings)), f"{cell!r} on line {line}")
                showing.add(name)
    if len(shown) == 2:
        raise UsageError(
            f"{path} mixes decimal points ({shown['.']}) and decimal commas ({shown[',']}): use one of them"
        )
    # Those who write 1.234 for a thousand separate their columns with semicolons or tabs.
    mark = decimal or next(iter(shown), None) or ("." if delimiter in (",", " ", _ONE_COLUMN) else "")
    for name, cells in texts.items():
        for line, cell, meanings in zip(lines, cells, read[name], strict=True):
            # Someone else may have typed the other columns, so they do not prove that 1.234 is 1234.
            if len(set(meanings.values())) > 1 and not (
                decimal or name in showing or (mark and mark in cell)
            ):
                raise UsageError(
                    f"{path}, line {line}, column {name!r}: {cell!r} may be {exact(meanings['.'])} or "
                    f"{exact(meanings[','])}. Name the decimal mark: --decimal point or --decimal comma."
                )
    return {name: [meanings[mark or "."] for meanings in column] for name, column in read.items()}


def _members(path: Path, lines: list[int], ids: list[float]) -> list[int]:
    first: dict[int, int] = {}
    for line, value in zip(lines, ids, strict=True):
        if not (value % 1 == 0 and 0 <= value < limits.MEMBERS):
            raise UsageError(
                f"{path}, line {line}: member {exact(value)} is not a whole number from 0 to "
                f"{limits.MEMBERS - 1:,}"
            )
        if first.setdefault(int(value), line) != line:
            raise UsageError(f"{path}: member {exact(value)} is on lines {first[int(value)]} and {line}")
    return list(first)
