"""The mean, the variance and each quantile, cast from a summary into the form that `combine` takes."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fractile.multifidelity._combine import Batch, Sample, choose_controls
from fractile.multifidelity._matrices import both, diagonal, select
from fractile.multifidelity._reasons import Codes, Reason, exclude
from fractile.multifidelity._regression import student
from fractile.multifidelity.summary import Blocks, Floats, Group, Layout, Mask, mirror_of, symmetric

_MISMATCH = 1e-9  # the probability that a Gaussian control is wrongly taken to disagree with its other runs
_SPIKE = 1.15  # the least (Σd²)²/Σd⁴, which is about the number of pairs that make up the spread
_TAIL_PAIRS = 2  # the fewest pairs expected beyond an order
_JUDGING_RUNS = 10  # the fewest runs expected beyond an order for its quantiles to show a mismatch
_ROUGHNESS = 1.4  # the error of a quantile is itself a rough estimate, so a mismatch must be this much larger
_SQUARE_PAIRS = 20  # the fewest pairs for a regression of squares
# E[(z² − 1)² z²] / E[(z² − 1)²] for a Gaussian z: errors of squares grow with the square.
_SQUARE_LEVERAGE = 5


class Samples:
    """One group of pairs of a summary. Arrays have the cells on their last axis.

    `mean`, `variance` and `quantiles` give a sample for each of their maps. They take the controls' exact
    values of that statistic as (maps, k, cells), with NaN where they are unknown.
    """

    def __init__(self, layout: Layout, blocks: Blocks, group: Group) -> None:
        self._layout, self._blocks, self._group = layout, blocks, group
        self.pairs = pairs = self._own("count")[0]
        self._size, self._cells = len(group.controls), len(pairs)
        self.covariance = symmetric(self._own("covariance"), self._size + 1)
        self._variances = diagonal(self.covariance)
        on_diagonal = np.equal(*np.triu_indices(self._size + 1))
        self._kurtosis = 1 + self._own("square_covariance")[on_diagonal] / self._variances**2
        # Read the kurtosis as that of one outlier among Gaussian values, and solve for the outlier's share.
        excess = (pairs + 3) * (self._kurtosis - 3)
        self.outlier_share = np.minimum((3 + np.sqrt(np.fmax(9 + excess, 0))) / (pairs + 3), 1)

        # The controls' numbers of runs, means and variances, over their pairs and extra runs together.
        self._batches = list(self._read_batches())
        means, zero = self._own("mean")[1:], np.zeros((1, self._cells))
        self._extras = sum((runs for runs, _, _ in self._batches), zero)
        self._runs = self._extras + pairs
        shift = sum((runs * (mean - means) for runs, mean, _ in self._batches), zero) / self._runs
        self._pooled_mean = means + shift
        scatter = (pairs - 1) * self._variances[1:] + pairs * shift**2
        for batch in self._batches:
            scatter += self._about_pooled_mean(*batch)
        self._pooled_variance = scatter / (self._runs - 1)
        self._critical = student(pairs - 1, _MISMATCH / 2)

    def screen(self) -> Codes:
        """The reasons that the pairs alone give against each control."""
        alone = [group.name for group in self._layout.groups[1:]] or ["joint"]
        unpaired = np.array([self._blocks[f"{alone[c]}.count"][0] == 0 for c in self._group.controls])
        reasons = exclude(np.zeros(unpaired.shape, np.int8), unpaired, Reason.UNPAIRED)
        reasons = exclude(reasons, self.pairs < 3, Reason.FEW_PAIRS)
        reasons = exclude(reasons, self._variances[1:] == 0, Reason.CONSTANT)
        reasons = exclude(reasons, self._variances[0] == 0, Reason.FLAT_FIELD)
        kurtosis = np.maximum(self._kurtosis[1:], self._kurtosis[0])
        reasons = exclude(reasons, ~np.isfinite(kurtosis), Reason.OUT_OF_RANGE)
        # A line goes through any single point, so such a fit would look perfect whatever its slope.
        return exclude(reasons, (self.pairs > 5) & (kurtosis * _SPIKE > self.pairs), Reason.SPIKE)

    def mean(self, known: Floats) -> list[Sample]:
        return [self._mean(known[0])]

    def variance(self, known: Floats) -> list[Sample]:
        """A variance is the mean of squared deviations, up to a term of order 1/n in its covariance."""
        base, pairs = self._base, self.pairs
        of_squares = symmetric(self._own("square_covariance"), self._size + 1)
        unbias = self._runs / (self._runs - 1)
        noise = np.sqrt((self._kurtosis[1:] - 1) / pairs + 2 / (pairs * (pairs - 1)))
        mismatch = np.abs(np.log(self._variances[1:] / known[0])) > self._critical * noise
        excluded = exclude(base.excluded, pairs < _SQUARE_PAIRS, Reason.FEW_PAIRS)
        sample = dataclasses.replace(
            base,
            plain=base.plain_variance,
            plain_variance=self._blocks["field.square_covariance"][0]
            + 2 * base.plain_variance**2 / (base.count - 1),
            paired=self._variances,
            covariance=of_squares + 2 * self.covariance**2 / (pairs - 1),
            batches=[
                Batch(unbias * self._about_pooled_mean(runs, mean, scatter) / runs, _overlap(runs))
                for runs, mean, scatter in self._batches
            ],
            known=known[0],
            excluded=exclude(excluded, mismatch | self._has_other_spread(), Reason.MISMATCH),
            leverage=_SQUARE_LEVERAGE * base.leverage,
            variance_ratio=base.variance_ratio**2,
        )
        return [sample]

    def quantiles(self, known: Floats) -> list[Sample]:
        """The error of a quantile is its slope times that of the share of members below it (Bahadur).

        A control that falls as the field rises is read at order 1 − α, and gets a negative coefficient.
        """
        base, known = self._base, self._matched(known, self._mirrored(known))
        quantiles, errors, agreements = map(self._by_order, ("quantile", "error", "agreement"))
        shared_runs = sum(runs[:, None] * (runs[None] > 0) for runs, _, _ in self._batches)
        overlap = shared_runs / np.maximum(self._extras[:, None] * self._extras[None], 1)
        mismatch = np.abs(quantiles[:, 1:] - known) > _ROUGHNESS * self._critical * errors[:, 1:]
        mismatch |= self._has_other_spread()
        unmatched, disordered = self._is_unmatched(agreements), self._is_disordered()
        samples = []
        for index, tail in enumerate(self._tails):
            deviation = self._blocks["field.error"][index] * np.sqrt(base.count)
            error = errors[index]
            deviations = deviation * error / error[0]
            correlation = symmetric(agreements[index], self._size + 1, offset=1)
            few_extras = np.isnan(known[index]) & (self._extras > 0) & (self._extras * tail < 1)
            excluded = exclude(base.excluded, (self.pairs * tail < _TAIL_PAIRS) | few_extras, Reason.TAIL)
            excluded = exclude(excluded, (error[1:] == 0) | (error[0] == 0), Reason.TIE)
            excluded = exclude(excluded, disordered, Reason.ARRIVAL_ORDER)
            excluded = exclude(excluded, mismatch[index], Reason.MISMATCH)
            sample = dataclasses.replace(
                base,
                plain=self._blocks["field.quantile"][index],
                plain_variance=deviation**2,
                paired=quantiles[index],
                covariance=correlation * deviations[:, None] * deviations[None],
                batches=[Batch(self._extra_quantiles[index], overlap)],
                known=known[index],
                excluded=exclude(excluded, unmatched, Reason.OPPOSITE),
                outlier_share=np.zeros_like(base.outlier_share),
                leverage=np.ones_like(base.leverage),
                variance_ratio=np.ones_like(base.variance_ratio),
            )
            samples.append(sample)
        return samples

    def without_spurious(self, samples: list[Sample]) -> list[Sample]:
        """`samples`, less the controls that a regression of the values finds duplicated or uncorrelated.

        Squares and tail events often line up by chance, so the values themselves are the safer test.
        """
        known = np.fmax.reduce([sample.known for sample in samples])
        # A control that no sample can use must not make a duplicate of one that they can.
        excluded = np.min([sample.excluded for sample in samples], axis=0)
        values = dataclasses.replace(self._base, known=known, extras=samples[0].extras, excluded=excluded)
        reasons = choose_controls(values).reasons
        failed = (reasons == Reason.DUPLICATE) | (reasons == Reason.UNCORRELATED)
        return [dataclasses.replace(one, excluded=np.where(failed, reasons, one.excluded)) for one in samples]

    @cached_property
    def _base(self) -> Sample:
        return self._mean(np.full((self._size, self._cells), np.nan))

    @cached_property
    def _tails(self) -> Floats:
        orders = np.array(self._layout.orders)
        return np.asarray(np.minimum(orders, 1 - orders) * (1 + 1e-9))  # 1 − 0.9 is a little under 0.1

    def _mean(self, known: Floats) -> Sample:
        means, pairs, variances = self._own("mean"), self.pairs, self._variances[1:]
        # Pairs and extra runs must be draws of one law. A wrong unit or a wrong known mean shows here.
        unknown = np.isnan(known)
        distance = pairs * (means[1:] - select(unknown, self._pooled_mean, known)) ** 2
        between = distance * self._runs / self._extras
        within = (self._pooled_variance * (self._runs - 1) - between) / (self._runs - 2)
        score = select(unknown, between / np.maximum(variances, within), distance / variances)
        mismatch = (score > self._critical**2) & (~unknown | (self._extras > 0))
        return Sample(
            plain=self._blocks["field.mean"][0],
            plain_variance=self._blocks["field.covariance"][0],
            count=self._blocks["field.count"][0],
            pairs=pairs,
            paired=means,
            covariance=self.covariance,
            batches=[Batch(mean, _overlap(runs)) for runs, mean, _ in self._batches],
            known=known,
            extras=self._extras,
            excluded=exclude(self.screen(), mismatch, Reason.MISMATCH),
            gaps=self._blocks["gaps"][self._group.channels[1:]].sum(axis=0) > 0,
            outlier_share=self.outlier_share,
            leverage=np.maximum((self._kurtosis[1:] - 1) / 2, 1),
            variance_ratio=self._pooled_variance / variances,
        )

    def _matched(self, at_orders: Floats, at_mirrors: Floats) -> Floats:
        """The controls' quantiles (orders, k, cells) that go with the field's at each order."""
        return (
            select(~(self.covariance[0, 1:] < 0), at_orders, at_mirrors)
            if self._layout.matched
            else at_orders
        )

    def _mirrored(self, known: Floats) -> Floats:
        """The known quantiles at 1 − α, which are NaN unless that is one of the orders too."""
        places = [mirror_of(order, self._layout.orders) for order in self._layout.orders]
        return np.array([known[0] * np.nan if place is None else known[place] for place in places])

    @cached_property
    def _extra_quantiles(self) -> Floats:
        names = ("extra.quantile", "extra.mirrored_quantile" if self._layout.matched else "extra.quantile")
        shape = len(self._tails), -1, self._cells
        return self._matched(*(self._blocks[name].reshape(shape)[:, self._group.controls] for name in names))

    def _has_other_spread(self) -> Mask:
        """Whether the extra runs have another spread than the pairs, which equal means would not show.

        The test is on quantiles, because with heavy tails two variances of one law can be far apart.
        """
        noise = self._by_order("error")[:, 1:] * np.sqrt(1 + self.pairs / self._extras)
        enough = np.minimum(self.pairs, self._extras) * self._tails[:, None, None] >= _JUDGING_RUNS
        distance = np.abs(self._by_order("quantile")[:, 1:] - self._extra_quantiles)
        far = distance > _ROUGHNESS * self._critical * noise
        return np.asarray((far & enough & (noise > 0)).any(axis=0))

    def _is_unmatched(self, agreements: Floats) -> Mask:
        """Whether a control falls as the field rises, and has no counts at the mirrored orders."""
        if self._layout.matched:
            return np.asarray(np.isnan(agreements[0, : self._size]) & (self.covariance[0, 1:] < 0))
        correlation = self.covariance[0, 1:] / np.sqrt(self._variances[1:] * self._variances[0])
        return np.asarray(correlation * np.sqrt(self.pairs) < -3)

    def _is_disordered(self) -> Mask:
        """Whether the field's quantiles over the pairs are further from its plain ones than chance allows.

        Those of the pairs come from a recursion, which needs members in random order. The plain ones of a
        field with a sketch do not, so the two part when the values follow the order of arrival.
        """
        distances = (self._by_order("quantile")[:, 0] - self._blocks["field.quantile"]) ** 2
        scores = distances / self._blocks["field.error"] ** 2
        # One standard error, and three of those that the field's unpaired runs add.
        limit = 1 + 9 * (self._base.count / self.pairs - 1)
        return np.asarray((select(np.isfinite(scores), scores, 0.0).mean(axis=0) > limit) & ~self._base.gaps)

    def _own(self, block: str) -> Floats:
        return self._blocks[f"{self._group.name}.{block}"]

    def _by_order(self, block: str) -> Floats:
        return self._own(block).reshape(len(self._tails), -1, self._cells)

    def _about_pooled_mean(self, runs: Floats, mean: Floats, scatter: Floats) -> Floats:
        return np.asarray(scatter + runs * (mean - self._pooled_mean) ** 2)

    def _read_batches(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The runs, means and scatters (k, cells) of each batch that has some of the group's controls.

        If it has them all, its runs are (1, cells).
        """
        controls = self._group.controls
        for batch in self._layout.batches:
            name = self._layout.batch_name(batch)
            count = self._blocks[f"{name}.count"][0]
            shared = [control for control in batch if control in controls]
            if not shared or not count.any():
                continue
            rows = [batch.index(control) for control in shared]
            mean, scatter = (
                select(count > 0, self._blocks[f"{name}.{block}"][rows], 0.0) for block in ("mean", "scatter")
            )
            if len(shared) == self._size:
                yield count[None], mean, scatter
            else:
                padded, places = np.zeros((3, self._size, self._cells)), list(map(controls.index, shared))
                padded[0, places], padded[1, places], padded[2, places] = count, mean, scatter
                yield padded[0], padded[1], padded[2]


def _overlap(runs: Floats) -> Floats:
    """For a batch whose controls all come from the same runs."""
    return select(both(runs > 0), (1 / runs[:, None]).repeat(len(runs), axis=1), 0.0)
