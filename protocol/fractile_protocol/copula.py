"""The correlations between inputs, which are the parameters of a Gaussian copula."""

from collections.abc import Iterable, Mapping
from typing import Any

from fractile_protocol.errors import choices
from fractile_protocol.laws import InputSpec


def correlations(inputs: Mapping[str, InputSpec]) -> dict[tuple[str, str], float]:
    """The pairs that are declared correlated, each once and with its names in order."""
    return {
        (min(name, other), max(name, other)): float(coefficient)
        for name, spec in inputs.items()
        for other, coefficient in spec.correlation.items()
        if coefficient
    }


def correlated(inputs: Mapping[str, InputSpec]) -> set[str]:
    """The inputs that are declared correlated with another."""
    return {name for pair in correlations(inputs) for name in pair}


def copula_factor(inputs: Mapping[str, InputSpec]) -> tuple[list[str], Any]:
    """The correlated inputs in the order of their names, and the Cholesky factor of their matrix."""
    import numpy as np

    names = sorted(correlated(inputs))
    matrix = np.eye(len(names))
    for pair, coefficient in correlations(inputs).items():
        row, column = map(names.index, pair)
        matrix[row, column] = matrix[column, row] = coefficient
    try:
        return names, np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"inputs: the correlations of {', '.join(names)} contradict each other: their matrix is not "
            "positive definite. A pair that is not listed has correlation 0."
        ) from None


def check_correlations(inputs: Mapping[str, InputSpec]) -> None:
    """Raise ValueError, naming the key, unless the correlations make a Gaussian copula."""
    for name, spec in inputs.items():
        for other, coefficient in spec.correlation.items():
            others = [each for each in inputs if each != name]
            if other not in others:
                raise ValueError(
                    f"inputs.{name}.correlation: {other!r} is not another input. {choices(other, others)}"
                )
            if (back := inputs[other].correlation.get(name, coefficient)) != coefficient:
                raise ValueError(
                    f"inputs.{name}.correlation gives {other} {coefficient}, and inputs.{other}.correlation "
                    f"gives {name} {back}: state a pair once"
                )
    if correlations(inputs):
        copula_factor(inputs)


def require_independent(
    key: str, inputs: Mapping[str, InputSpec], names: Iterable[str], continuous: bool = True
) -> None:
    """Raise ValueError unless `names` are independent of all inputs and, if asked, continuous.

    `key` is the table of the analysis that needs this. It has a list `inputs`.
    """
    chosen = list(names)
    advice = f"List the other inputs in {key}.inputs."
    for first, second in correlations(inputs):
        if first in chosen or second in chosen:
            raise ValueError(
                f"{key} needs independent inputs, but {first} and {second} are correlated. {advice}"
            )
    for name in chosen if continuous else ():
        if not inputs[name].continuous:
            raise ValueError(f"{key} needs continuous inputs, but {name} is {inputs[name].law}. {advice}")
