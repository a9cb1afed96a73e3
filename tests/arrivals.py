"""The orders in which members may arrive. A sample has a row for each member and a column for each cell."""

import numpy as np


def arrivals(sample, rng):
    """The same values in each order of arrival, by name. The last two are sorted."""
    rising = np.sort(sample.T)
    # In a trend, a member's time of arrival is its share of the ranks plus as much of chance.
    times = np.arange(len(sample)) / len(sample) + rng.random(rising.shape)
    trending = np.take_along_axis(rising, np.argsort(times), axis=1)
    return {"at random": sample, "trending": trending.T, "rising": rising.T, "falling": rising.T[::-1]}
