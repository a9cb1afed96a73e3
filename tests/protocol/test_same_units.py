import pytest

from fractile_protocol.unit_spellings import same_units


@pytest.mark.parametrize(
    "spellings",
    [
        ["m/s", "m s-1", "m s**-1", "m.s^-1", "m·s⁻¹", "metres / second", "s-1 m"],
        ["W/(m2 K)", "W m-2 K-1", "W/m^2/K", "W/(m**2*K)"],
        ["degC", "°C", "Celsius", "degrees_C", "deg C", "degrees Celsius"],
        ["K", "kelvin", "Kelvin", "degK"],
        ["1", "-", "kg/kg", "dimensionless"],
        ["1/s", "s-1"],
        ["days since 2000-01-01", "day since 2000-1-1 00:00:00.0", "days since 2000-01-01T00:00Z"],
        ["1e-3 kg", "1e-3  kg"],
    ],
)
def test_spellings_of_the_same_units_agree(spellings):
    assert [other for other in spellings if not same_units(spellings[0], other)] == []
    assert same_units(spellings[0], "")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("K", "degC"),
        ("mm", "Mm"),
        ("ms-1", "m s-1"),
        ("Pa", "hPa"),
        ("m/s", "m s"),
        ("1", "%"),
        ("1e-3", "1"),
        ("10 m", "m"),
        ("days since 2000-01-01", "days since 2001-01-01"),
        ("days since 2000-01-01", "hours since 2000-01-01"),
    ],
)
def test_other_units_do_not(one, other):
    assert not same_units(one, other)
