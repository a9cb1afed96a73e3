import pytest

from fractile import UsageError
from fractile_server.launcher.command import Command
from fractile_server.launcher.design.design import Member

NUMBERS = {"K": 0.1 + 0.2, "cells": 64.0, "wind speed": -1e-30}
MEMBER = Member(17, NUMBERS | {"scheme": "up wind", "seed": 2**64 - 1}, "low", ("a", "b"), NUMBERS)


@pytest.mark.parametrize(
    ("given", "filled"),
    [
        ("{K}", "0.30000000000000004"),
        ("--mesh={cells}x{cells}", "--mesh=64x64"),
        ("{wind speed}", "-1e-30"),
        ("out/{member:05d}/{K:.2f}", "out/00017/0.30"),
        ("{scheme}:{seed}:{seed:x}", "up wind:18446744073709551615:ffffffffffffffff"),
        ("{fidelity} {controls}", "low a,b"),
        ("{{K}} {{print}}", "{K} {print}"),
        ('{"K": {K}, "more": {"a": 1}}', '{"K": 0.30000000000000004, "more": {"a": 1}}'),
        ('{"cells":{cells}}', '{"cells":64}'),
        ("${K}:${HOME}", "${K}:${HOME}"),
        ("print(f'{x} and {}')", "print(f'{x} and {}')"),
        ("$(touch x); {a,b} *", "$(touch x); {a,b} *"),
    ],
)
def test_placeholders(given, filled):
    assert Command(["solver", given], MEMBER, ()).arguments(MEMBER) == ["solver", filled]


def test_environment():
    assert Command.environment(MEMBER) == {
        "FRACTILE_MEMBER": "17",
        "FRACTILE_FIDELITY": "low",
        "FRACTILE_CONTROLS": "a,b",
        "FRACTILE_INPUT_K": "0.30000000000000004",
        "FRACTILE_INPUT_cells": "64",
        "FRACTILE_INPUT_wind speed": "-1e-30",
        "FRACTILE_INPUT_seed": "18446744073709551615",
        "FRACTILE_TEXT_scheme": "up wind",
    }


@pytest.mark.parametrize(
    ("argument", "inputs", "words"),
    [
        ("--n={cels}", ["cells"], r"Did you mean 'cells'.*Write \{\{cels\}\}"),
        ("solve --k {k}", ["K"], "Did you mean 'K'"),
        ("{K:d}", ["K"], "cannot be filled"),
        ("{member}", ["member"], "rename the input"),
        ("x", ["a=b"], "cannot be part of a variable's name"),
    ],
)
def test_mistakes_show_before_anything_runs(argument, inputs, words):
    with pytest.raises(UsageError, match=words):
        Command(["solver", argument], Member(0, dict.fromkeys(inputs, 0.5), "high", ()), ())
