"""The times of a file decide which of the field's steps it holds."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fractile import UsageError
from output_files import read, write

DAYS = "days since 2000-01-01"
NAN = np.nan


def study(values=(0, 1, 2), units=DAYS, **more):
    return {"shape": [2], "steps": len(values), "times": {"values": list(values), "units": units, **more}}


@pytest.fixture
def dated(tmp_path):
    """A file whose records hold 0, 1, 2 and so on."""

    def make(times, units=DAYS, name="time", **attrs):
        values = np.repeat(np.arange(len(times)), 2).reshape(-1, 2)
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        return write(path, values, f"{name} x", {name: (times, {"units": units, **attrs})})

    return make


@pytest.mark.parametrize(
    ("times", "units", "records"),
    [
        ([0, 1, 2], "days since 2000-1-1 0:0:0", [0, 1, 2]),
        ([24, 48, 72], "hours since 1999-12-31", [0, 1, 2]),
        ([6, 30, 54], "hours since 2000-01-01 00:00 +06:00", [0, 1, 2]),
        ([2, 1, 0], DAYS, [2, 1, 0]),
        ([1, 2], DAYS, [NAN, 0, 1]),
        ([2], DAYS, [NAN, NAN, 0]),
    ],
)
def test_records_go_to_the_steps_with_their_times(dated, times, units, records):
    found = read(dated(times, units), study())
    assert_array_equal(found.values[0, :, 0], records)
    assert found.warnings == ""


def test_times_beyond_the_studys_are_left_out_with_a_warning(dated):
    found = read(dated([-1, 0, 0.5, 1, 1.5, 2]), study())
    assert found.values[0, :, 0].tolist() == [1, 3, 5]
    assert "3 of the 6 times" in found.warnings
    assert read(dated([0, 1, 2]), study([1])).values[0, :, 0].tolist() == [1]


@pytest.mark.parametrize(
    ("times", "attrs", "words"),
    [
        ([10958, 10959, 10960], {}, "2030-01-01 to 2030-01-03, and the study of 2000-01-01 to 2000-01-03"),
        ([0, 1.5, 2], {}, "2000-01-02 12:00:00 is not among the study's"),
        ([0, 1, 2], {"calendar": "360_day"}, "in the 360_day calendar"),
        ([0, 1, 1], {}, "has the time 2000-01-02 twice"),
        ([0, 1, NAN], {}, "has a gap in time"),
    ],
)
def test_other_times_than_the_studys_are_refused(dated, times, attrs, words):
    with pytest.raises(UsageError, match=words):
        read(dated(times, **attrs), study(calendar="standard"))


def test_times_that_are_nearly_the_studys_go_by_order_with_a_warning(dated):
    found = read(dated([0, 1.1, 2]), study())
    assert (found.values[0, :, 0].tolist(), "by their order" in found.doubts) == ([0, 1, 2], True)


def test_a_study_that_names_no_calendar_takes_that_of_its_first_file(dated):
    first = dated([0, 1, 2], calendar="360_day")
    found = read(first, study())
    assert (found.labels.times.calendar, 'add calendar = "360_day"' in found.warnings) == ("360_day", True)
    with pytest.raises(UsageError, match="noleap"):
        read([first, dated([0, 1, 2], calendar="noleap")], study())


def test_without_times_in_the_study_other_dates_are_pooled_with_a_warning(dated):
    first, spec = dated([0, 1, 2]), {"shape": [2], "steps": 3}
    assert read([first, dated([0, 24, 48], "hours since 2000-01-01")], spec).warnings == ""
    found = read([first, dated([366, 367, 368])], spec)
    assert found.values[1, :, 0].tolist() == [0, 1, 2]
    assert "pool other times" in found.doubts and "2001-01-01 to 2001-01-03" in found.doubts


def test_a_shorter_member_is_placed_by_a_whole_one(dated):
    short, spec = dated([1, 2]), {"shape": [2], "steps": 3}
    assert_array_equal(read([short, dated([0, 1, 2])], spec).values[0, :, 0], [NAN, 0, 1])
    with pytest.raises(UsageError, match=r"holds 2 steps, but 'v' has 3.*declare the field's `times`"):
        read(short, spec)


def test_one_step_at_a_time_is_compared_step_by_step(dated):
    spec = {"shape": [2], "steps": 2}
    labels = read(dated([5]), spec, step=0).labels
    assert read(dated([6]), spec, step=1, labels=labels).warnings == ""
    assert "pool other times" in read(dated([6]), spec, step=0, labels=labels).doubts
    with pytest.raises(UsageError, match="2000-01-07, and the study of 2000-01-01"):
        read(dated([6]), study(), step=0)


def test_lead_times_as_cfgrib_gives_them(tmp_path):
    def forecast(name, start):
        coords = {
            "step": ([0, 6, 12], {"units": "hours", "standard_name": "forecast_period"}),
            "time": ("", start, {"units": DAYS, "standard_name": "forecast_reference_time"}),
        }
        return write(tmp_path / name, values, "number step x", coords)

    values = np.arange(24.0).reshape(4, 3, 2)
    files = [forecast("a.nc", 0), forecast("b.nc", 7)]
    by_lead = read(files, study([0, 0.25, 0.5], "days"))
    assert_array_equal(by_lead.values, [*values, *values])
    assert by_lead.warnings == ""
    assert_array_equal(read(files[1], study([7, 7.25, 7.5])).values, values)
    assert "pool other times" in read(files, {"shape": [2], "steps": 3}).doubts


def test_numbered_steps(dated):
    spec = {"shape": [2], "steps": [0, 10, 20]}
    assert_array_equal(read(dated([20, 0], "", "step"), spec).values[0, :, 0], [1, NAN, 0])
    with pytest.raises(UsageError, match="other steps than the study, such as 30"):
        read(dated([0, 10, 30], "", "step"), spec)


def test_steps_that_are_labelled_by_text(dated):
    dates = dated(["2000-01-03", "2000-01-01_00:00:00", "2000-01-02T01:00+01:00"], "")
    assert read(dates, study()).values[0, :, 0].tolist() == [1, 2, 0]
    seasons = [dated(names, "", "season") for names in (["DJF", "JJA"], ["JJA", "DJF"], ["MAM", "SON"])]
    found = read(seasons, {"shape": [2], "steps": 2})
    assert (found.values[:, :, 0].tolist(), "has 'MAM'" in found.doubts) == ([[0, 1], [1, 0], [0, 1]], True)
