"""The regression on several controls, where some cells need a selection and others do not."""

import numpy as np

from fractile.multifidelity import from_arrays


def test_each_cell_is_fitted_on_its_own_useful_controls_as_by_least_squares():
    rng = np.random.default_rng(0)
    hidden, *noises = rng.normal(size=(5, 200, 4))
    y, z = hidden + 0.1 * noises[0], hidden + 0.3 * np.array(noises[1:])
    z[1, :, 1] = noises[2][:, 1]  # unrelated to the field
    z[2, :, 2] = 3 * z[0, :, 2]  # a duplicate
    z[0, :, 3] = 7.0
    found = from_arrays(y[:80], dict(zip("abc", z, strict=True))).mean()
    for cell, used in enumerate([[0, 1, 2], [0, 2], [0, 1], [1, 2]]):
        controls, expected = z[used, :, cell].T, np.zeros(3)
        centred = controls - controls.mean(axis=0)
        value, *expected[used] = np.linalg.lstsq(np.c_[np.ones(80), centred[:80]], y[:80, cell])[0]
        np.testing.assert_allclose([found.coefficients[name][cell] for name in "abc"], expected, rtol=1e-9)
        np.testing.assert_allclose(found.value[cell], value, rtol=1e-9)
