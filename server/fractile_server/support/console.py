"""How commands print."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console


def console(stderr: bool = False) -> "Console":
    """Names and units are the user's text, so nothing that is printed is read as markup."""
    from rich.console import Console

    shown = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not shown.is_terminal:
        shown.width = 160
    return shown


def ranges(members: list[int], most: int = 40) -> str:
    """Increasing ids as text: "0-3, 7"."""
    runs: list[list[int]] = []
    for member in members:
        if runs and runs[-1][1] == member - 1:
            runs[-1][1] = member
        else:
            runs.append([member, member])
    words = [str(first) if first == last else f"{first}-{last}" for first, last in runs[:most]]
    return ", ".join(words + ["..."] * (len(runs) > most))
