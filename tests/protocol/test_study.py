import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fractile_protocol.cells import bounds, cell_ids, parse_cells
from fractile_protocol.errors import StudyError, UsageError
from fractile_protocol.study import parse_study
from fractile_server.readers.study_file import read_study

TEXT = 'name = "débit"\nmembers = 5\n\n[fields.t]\nshape = [2, 3]\nunits = "°C"\nsteps = [0, 10, 20]\n'


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
    ],
    ids=["bom", "crlf", "cr", "utf16", "utf16be", "utf16 unmarked"],
)
def test_a_file_saved_on_windows_reads_the_same(tmp_path, saved):
    (tmp_path / "clean.toml").write_bytes(TEXT.encode())
    (tmp_path / "saved.toml").write_bytes(saved)
    study = read_study(tmp_path / "saved.toml")
    assert study == read_study(tmp_path / "clean.toml")
    assert (study.name, study.fields["t"].units) == ("débit", "°C")


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "s.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(UsageError, match=r"line 1: byte 0xe9.*save it as UTF-8"):
        read_study(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[field.t]\nshape = []", "unknown key 'field'. Did you mean 'fields'"),
        ("[fields.t]\nshap = []", "fields.t: unknown key 'shap'. Did you mean 'shape'"),
        ("[fields.t]\nunits = 'K'", "fields.t.shape: this key is required"),
        ("[fields.t]\nshape = [0]", r"fields.t.shape\[0\]: should be greater than or equal to 1"),
        ("[fields.t]\nshape = []\nquantiles = [95]", r"fields.t.quantiles\[0\]: should be less than 1"),
        ("[fields.t]\nshape = []\nstatistics = ['maen']", "Did you mean 'mean'"),
        (
            "[fields.t]\nshape = []\nestimator = 'rm_density'",
            "fields.t.estimator: .*Did you mean 'rm-density'",
        ),
        ("[fields.t]\nshape = []\nestimator = 'rm'", "fields.t: a linear gamma needs the planned size"),
        ("[fields.t]\nshape = []\nsteps = [1, 1]", "fields.t.steps: 1 is listed twice"),
        ("[fields.t]\nshape = []\nsteps = 2.5", "fields.t.steps: give a count"),
        ("[fields.t]\nshape = [2]\ndims = ['y', 'x']", "dims names 2 axes but shape has 1"),
        ("[fields.'a/b']\nshape = []", "cannot be a name"),
        (
            "[fields.t]\nshape = []\n[conditional.c]\nat = {K = 1}\nfields = ['tt']",
            "conditional.c.fields: .*mean 't'",
        ),
        (
            "[fields.t]\nshape = [4]\n[conditional.c]\nat = {K = 1}\ncells = [4]",
            "conditional.c.cells: .* 0:4",
        ),
        ("name = “x”", "line 1.*curly quotes"),
    ],
)
def test_a_mistake_gets_its_key_and_cause(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    with pytest.raises(StudyError, match=words):
        read_study(tmp_path / "s.toml")


def test_a_definition_survives_json():
    study = parse_study({"fields": {"t": {"shape": [2], "steps": 3, "quantiles": [0.9, 0.1]}}})
    assert study.fields["t"].quantiles == (0.1, 0.9)
    assert parse_study(study.model_dump(mode="json")) == study


@given(st.integers(1, 10_000), st.integers(1, 40), st.integers(0, 50))
def test_every_cell_has_one_owner(cells, workers, turn):
    ranges = bounds(cells, workers, turn)
    assert [cell for start, stop in sorted(ranges) for cell in range(start, stop)] == list(range(cells))
    sizes = [stop - start for start, stop in ranges]
    assert max(sizes) - min(sizes) <= 1


def test_cells_as_text():
    assert cell_ids(parse_cells("7, 0:3,::4", 10)).tolist() == [7, 0, 1, 2, 0, 4, 8]
    for text in ("", "10", "3:3", "-1", "0:11", "::0", "1:2:3:4", "²"):
        with pytest.raises(UsageError, match="cells"):
            parse_cells(text, 10)
