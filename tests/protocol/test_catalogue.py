import pytest

from fractile_protocol.cells import parse_cells
from fractile_protocol.errors import StudyError, UsageError
from fractile_protocol.maps import MAPS, derived_from, map_spec, stored
from fractile_protocol.study import parse_study
from fractile_protocol.units import typeset


def study_with(statistic):
    return parse_study({"fields": {"u": {"shape": [], "statistics": [statistic]}}})


@pytest.mark.parametrize(
    ("units", "printed"),
    [
        ("kg m-2 s-1", "kg m⁻² s⁻¹"),
        ("m3/s", "m³/s"),
        ("W m**-2", "W m⁻²"),
        ("Bq m-3", "Bq m⁻³"),
        ("(K)^2", "K²"),
        ("(m s-1)^2", "(m s⁻¹)²"),
        *((text, text) for text in ("ppm CO2", "Bq H-3", "Bq K-40", "1e-3", "m^0.5", "s since 2000-1-1")),
    ],
)
def test_only_powers_are_raised(units, printed):
    assert typeset(units) == printed


def test_a_spread_of_dates_is_a_duration():
    units = [MAPS[name].units("days since 2000-01-01") for name in ("mean", "std", "variance", "kurtosis")]
    assert units == ["days since 2000-01-01", "days", "(days)^2", ""]


def test_a_derived_map_is_a_statistic_of_the_study_file_and_stores_what_it_needs():
    assert stored(study_with("std").fields["u"].statistics) == ("variance",)
    assert MAPS["std"] in derived_from(["mean", "variance"])
    assert MAPS["std"] not in derived_from(["mean"])


def test_a_map_with_no_record_is_an_error():
    with pytest.raises(UsageError, match="no map 'entropy' in the catalogue"):
        map_spec("entropy")


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("median", "The median is the quantile of order 0.5. "),
        ("stderr", ""),
        ("maen", "Did you mean 'mean'? "),
    ],
)
def test_another_statistic_is_not_taken_for_a_misspelling(name, advice):
    with pytest.raises(StudyError) as caught:
        study_with(name)
    assert f"{name!r}. {advice}Valid:" in str(caught.value)


def test_ranges_of_cells_may_overlap_but_not_without_bound():
    assert parse_cells("0:100,50:150", 150) == [range(100), range(50, 150)]
    with pytest.raises(UsageError, match="list 2,000,000,000 cells"):
        parse_cells(",".join(":" * 2000), 1_000_000)
