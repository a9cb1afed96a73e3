import os
import shutil
import subprocess

import numpy as np
import pytest

import fractile
from fractile_protocol.study import parse_study
from fractile_server.launcher.server_process import FRACTILE
from fractile_server.query import folder_backend
from fractile_server.state import chunks
from fractile_server.state.plan import plan_banks
from fractile_server.state.store import Store
from fractile_server.storage.checkpoint import Summary
from fractile_server.storage.folder import Record, StateFolder


def newest(state):
    return max(state.glob("checkpoint-*.bin"))


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def same_answers(study, answers):
    for (method, arguments, options), live in answers:
        np.testing.assert_array_equal(
            getattr(study, method)(*arguments, **options), live, str(arguments), strict=True
        )


def test_a_folder_answers_as_its_server_did(done):
    same_answers(done.study, done.answers)
    assert done.study.members() == done.members
    assert done.study.missing() == [40]
    assert not done.study.info()["live"]


def test_however_the_state_is_cut(done, copy, monkeypatch):
    """Large fields come in many chunks and are loaded in parts."""
    folder = StateFolder.read(copy)
    old = folder.newest_checkpoint(verify=True)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(folder_backend, "_LOADED_BYTES", 1500)
    spans = [(0, field.cells) for field in folder.study.fields.values()]
    stores = [Store(number, folder.plan[number], span) for number, span in enumerate(spans)]
    for entry in old.manifest.chunks:
        stores[entry.extent.field].load(old.chunk(entry))
    for store in stores:
        store.settle()
    cut = [stores[extent.field].dump(extent) for extent in chunks.extents(folder.plan, spans)]
    assert len(cut) > 2 * len(old.manifest.chunks)
    folder.add_checkpoint(cut, lambda: Summary(**old.manifest.model_dump()), old)
    with fractile.Study(copy) as study:
        same_answers(study, done.answers)


def test_a_study_larger_than_memory(tmp_path):
    study = parse_study({"fields": {"u": {"shape": [500_000], "steps": 100_000}}})
    folder = StateFolder(tmp_path, Record(id="a", definition=study.model_dump(), views=[]))
    assert plan_banks(study, [])[0]["plain"].cell_bytes * 500_000 * 100_000 > 2**42
    folder.journal.touch()
    folder.add_checkpoint([], lambda: Summary(study="a", marks={}, totals=None), None)
    with fractile.Study(tmp_path) as opened:
        assert not opened.statistic("u", "count", 99_999).any()


def test_a_damaged_chunk_is_an_error(done, copy):
    entries = StateFolder.read(copy).newest_checkpoint(verify=True).manifest.chunks
    flip(newest(copy), entries[0].state.offset + 9)
    flip(newest(copy), entries[-1].ledger.offset)
    name = list(done.data)[entries[0].extent.field]
    with fractile.Study(copy) as study:
        with pytest.raises(fractile.StateError, match=r"checksum.*move it away"):
            study.series(name, entries[0].extent.first_cell)
        with pytest.raises(fractile.StateError, match="checksum"):
            study.missing()


@pytest.mark.parametrize(
    "harm", [os.unlink, lambda path: os.truncate(path, 5000), lambda path: flip(path, -60)]
)
def test_the_checkpoint_before_serves_with_a_warning(done, copy, harm):
    harm(newest(copy))
    with fractile.Study(copy) as study:
        with pytest.warns(UserWarning, match="later members are missing"):
            mean = study.statistic("wall", "mean")
        np.testing.assert_allclose(mean, done.data["wall"][:20, 0].mean(axis=0))
        assert set(range(20, 41)) <= set(study.missing())


def test_no_good_checkpoint(copy):
    for path in copy.glob("checkpoint-*"):
        os.truncate(path, 100)
    with pytest.raises(fractile.StateError, match="no good one"):
        fractile.Study(copy)


def test_a_killed_server_leaves_a_warning(copy):
    (copy / "connection.env").write_text("FRACTILE_URL=http://127.0.0.1:1\n")
    with fractile.Study(copy) as study, pytest.warns(UserWarning, match="did not stop cleanly"):
        study.quantiles("wall")


def test_a_damaged_mesh(copy):
    for path in copy.glob("mesh-*.npz"):
        flip(path, 200)
    with fractile.Study(copy) as study, pytest.raises(fractile.StateError, match=r"mesh .* is damaged"):
        study.to_xarray("wall")


def test_a_read_only_folder(copy, tmp_path):
    for path in (*copy.iterdir(), copy):
        path.chmod(0o555)
    before = {path: path.stat().st_mtime_ns for path in (*copy.iterdir(), copy)}
    # Root ignores modes, unless it gives up that power.
    humble = (
        ["setpriv", "--bounding-set=-dac_override"] if os.getuid() == 0 and shutil.which("setpriv") else []
    )
    arguments = ["export", tmp_path / "wall.csv", "--state", copy, "--field", "wall"]
    result = subprocess.run([*humble, *FRACTILE, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "Warning: 1 of 71 members" in result.stderr
    assert before == {path: path.stat().st_mtime_ns for path in (*copy.iterdir(), copy)}
    copy.chmod(0o755)
