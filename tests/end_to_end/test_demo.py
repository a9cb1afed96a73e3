"""The sensitivity maps of `fractile demo`, which are the first that a user sees."""

import subprocess

import numpy as np
import pytest
import xarray

from fractile_server.launcher.server_process import FRACTILE

pytestmark = pytest.mark.system


def test_no_cell_of_the_demo_has_doubtful_indices(tmp_path):
    command = [*FRACTILE, "demo", "--folder", tmp_path, "--seed", "1"]
    assert "Warning" not in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    with xarray.open_dataset(tmp_path / "results.nc") as results:
        assert not results.attrs["warnings"]
        assert not results.concentration_sensitivity_reasons.any()
        first = results.concentration_first_order.isel(sensitivity_step=-1)
        # The plume never reaches the corner upwind of the stack.
        np.testing.assert_allclose(first.isel(x=0, y=0), first["input"] == "background", atol=1e-3)
        leading = first.idxmax("input")
        places = {"release": (200, 0), "direction": (1500, 400), "speed": (3300, 0)}
        assert [leading.sel(x=x, y=y).item() for x, y in places.values()] == list(places)
