"""Cross-fitting the outcome and the weights of a continuous exposure, and finding its support.

The weights are a ratio of densities, learned directly by Riesz regression. The weight r makes the
rows stand for the same rows with other exposures A*: E[r f(A, W)] = E[f(A*, W)] for every f. So it
minimises E[r²] - 2 E[r(A*, W)], which needs no density (Chernozhukov, Newey and Singh, 2022). With
r = 1 + F b, for principal-component scores F, that is a ridge regression. It is fitted in stages,
each on the last one's residual and with its own penalty, from a few features to many.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import rankdata

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.causal.folds import FittingOptions, Split
from hapc_causal.causal.models import Fitted, Model, Models, OwnModel, approximations
from hapc_causal.causal.nuisances import Fits, FoldFit, cross_fit_rows
from hapc_causal.checks.positivity import within_clusters
from hapc_causal.data.study import Study
from hapc_causal.estimators.exposure.exposure import AppliedPolicy, Exposure
from hapc_causal.hal.basis import leading_basis

_N_INNER_FOLDS = 5


class Dosed(NamedTuple):
    """The rows at some exposures, described for the Riesz regression.

    Attributes
    ----------
    scores : (n,) array
        The normal scores of the exposures.
    indicators : (n, k) array
        Of the sets of exposures at whose boundary the weight may jump, such as a point mass.
    changes : list of (n,) arrays
        Measures of how a policy would change these exposures, if that differs by row.
    """

    scores: FloatArray
    indicators: FloatArray
    changes: Sequence[FloatArray] = ()


_Features = Callable[[Dosed, slice], FloatArray]


@dataclass(frozen=True)
class Riesz:
    """The regression for the weights.

    ``index`` has two columns: the fitted centre and spread of the exposure's normal score.
    It and the ``covariates`` have the training rows, and then the rows to predict. ``weights``
    and ``units`` (clusters, or else rows) are those of the training rows.
    """

    index: FloatArray
    covariates: FloatArray
    weights: FloatArray
    units: IntArray
    kind: str
    seed: int

    def fit(self, own: Dosed, targets: Sequence[Dosed]) -> FloatArray:
        """The fitted weight less 1, F b, in two columns: at ``own``, and at the ``targets``."""
        n_train, centred = len(self.weights), np.zeros((2, len(self.index)))
        train = slice(n_train)
        for features in self._stages(own, targets):
            F, target = _at_both(features, own, targets, train)
            centre = np.average(F, axis=0, weights=self.weights)
            F -= centre
            target -= centre
            slopes = self._ridge(F, target - F * (1 + centred[0, train, None]))
            centred[:, train] += F @ slopes, target @ slopes
            for block in row_blocks(len(self.index) - n_train, len(slopes)):
                rows = slice(n_train + block.start, n_train + block.stop)
                both = _at_both(features, own, targets, rows)
                centred[:, rows] += [(one - centre) @ slopes for one in both]
        return centred[:, n_train:].T

    @property
    def _rank(self) -> int:
        return int(constants.WEIGHT_COMPONENTS * len(self.weights) ** 0.25)

    def _stages(self, own: Dosed, targets: Sequence[Dosed]) -> Iterator[_Features]:
        if own.changes:
            yield self._changes_by_residual
        # Leave out an indicator that is constant in the data but not at the targets, as with a cap.
        # No weights can balance it, and trying would drive the penalty down and leave only noise.
        train = slice(len(self.weights))
        empty = np.ptp(own.indicators[train], axis=0) == 0
        empty &= np.any(
            [one.indicators[train] != own.indicators[0] for one in targets], axis=(0, 1)
        )
        smooth = self._components(own, self.index, degree=2)
        scale = smooth(own, train)[:, :1].std() if np.ptp(own.scores[train]) else 1.0

        def with_indicators(dosed: Dosed, rows: slice) -> FloatArray:
            indicators = scale * dosed.indicators[rows] * ~empty
            return np.hstack([smooth(dosed, rows), indicators, indicators * self.index[rows, :1]])

        yield with_indicators
        if self.covariates.size:
            # Covariates can change the shape of the exposure's distribution, which those two miss.
            yield self._components(own, np.hstack([self.index, self.covariates]), degree=3)

    def _changes_by_residual(self, dosed: Dosed, rows: slice) -> FloatArray:
        """Each measure of change, times a cosine series in the exposure's standardised residual."""
        centre, spread = self.index[rows].T
        # The spread is a mean absolute deviation.
        residual = (dosed.scores[rows] - centre) / (spread * np.sqrt(np.pi / 2))
        orders = np.arange(isqrt(self._rank))
        cosines = np.sqrt(2) * np.cos(np.pi * np.outer(ndtr(residual), orders)) / orders.clip(1)
        series = np.column_stack([residual, cosines])
        return np.hstack([change[rows, None] * series for change in dosed.changes])

    def _components(self, own: Dosed, others: FloatArray, degree: int) -> _Features:
        """Principal-component scores of the exposure's normal score and the ``others``."""
        columns = np.column_stack([own.scores, others])[: len(self.weights)]
        varies = np.ptp(columns, axis=0) > 1e-9
        basis = leading_basis(columns[:, varies], self.kind, degree, self._rank, self.seed)
        return lambda at, rows: basis(np.column_stack([at.scores[rows], others[rows]])[:, varies])

    def _ridge(self, F: FloatArray, gradients: FloatArray) -> FloatArray:
        """The coefficients, at the penalty with the least Riesz loss on inner folds."""
        shares = self.weights / self.weights.sum()
        fold = np.random.default_rng(self.seed).permutation(self.units.max() + 1)[self.units]
        folds = [fold % _N_INNER_FOLDS == k for k in range(_N_INNER_FOLDS)]
        grams = np.array([F[rows].T * shares[rows] @ F[rows] for rows in folds])
        means = np.array([shares[rows] @ gradients[rows] for rows in folds])
        gram, mean = grams.sum(axis=0), means.sum(axis=0)
        penalties = np.geomspace(len(F) ** -2, 100, 33) * (np.trace(gram) or 1.0)

        def path(gram: FloatArray, mean: FloatArray) -> FloatArray:
            values, vectors = np.linalg.eigh(gram)
            return (mean @ vectors / (values + penalties[:, None])) @ vectors.T

        losses = np.zeros(len(penalties))
        for own_gram, own_mean in zip(grams, means, strict=True):
            slopes = path(gram - own_gram, mean - own_mean)
            losses += np.sum(slopes @ own_gram * slopes, axis=1) - 2 * slopes @ own_mean
        return path(gram, mean)[losses.argmin()]


def _at_both(
    features: _Features, own: Dosed, targets: Sequence[Dosed], rows: slice
) -> tuple[FloatArray, FloatArray]:
    """The ``rows``' features at their own exposures, and on average at the ``targets``."""
    return features(own, rows), np.divide(sum(features(one, rows) for one in targets), len(targets))


def calibrated_weights(own: FloatArray, target: FloatArray, weights: FloatArray) -> FloatArray:
    """The weights 1 + s F b, where the slope s is refitted out of fold to undo the shrinkage."""
    slope = weights @ (target - own) / (weights @ own**2 or 1.0)
    return (1 + np.clip(slope, 0, constants.MAX_CALIBRATION_SLOPE) * own).clip(0)


# No row's spread is taken to be less than this share of the mean spread.
_LEAST_SPREAD = 0.2


@dataclass(frozen=True)
class ExposureFits(Fits):
    """Out-of-fold fits. Each array has a value for every row, and no weight is bounded yet.

    Attributes
    ----------
    outcome, observed
        At the row's own exposure: the mean outcome, and the probability of having one.
    q_shifted
        For a policy, the mean outcome at the row's new exposure. For a curve, the mean over all
        covariates at the row's own.
    centred_fits : (n, n_doses) array
        For a curve: the row's fit at each dose of the exposure's `grid`, less that mean.
    centre, spread
        Those of the exposure's normal score, given the covariates.
    stabilised, ratio
        f(A) / f(A | W), and the ratio that the estimate is weighted by. For a curve they are the
        same. For a policy, ``ratio`` is the density of the new exposure over that of the old.
    """

    outcome: FloatArray
    observed: FloatArray
    q_shifted: FloatArray
    centred_fits: FloatArray
    centre: FloatArray
    spread: FloatArray
    stabilised: FloatArray
    ratio: FloatArray


def fit_exposure(
    study: Study,
    exposure: Exposure,
    shifted: AppliedPolicy | None,
    folds: IntArray,
    options: FittingOptions,
) -> Iterator[ExposureFits]:
    """With no policy, the fits that a curve needs."""
    with_dose = replace(study, covariates=np.column_stack([exposure.values, study.covariates]))
    models, of_dose = Models(with_dose, options), Models(study, options).own
    regression = models.choose(options.outcome_learner, "outcome_learner")
    new, weights = None if shifted is None else shifted.new, study.row_weights
    outcome = _Outcome(
        regression, exposure, new, study.outcome, study.binary_outcome, weights, options.seed
    )
    weighting = _Weights(of_dose, exposure, shifted, weights, options.seed)
    jobs: dict[str, Any] = {"outcome": outcome, "exposure": weighting}
    if not study.observed.all():
        model = models.choose(options.observation_learner, "observation_learner")
        jobs["observation"] = partial(_fit_observation, model, study.observed)

    for found in cross_fit_rows(jobs, folds, options):
        for name in ("stabilised", "ratio"):
            own, target = found[name].T
            found[name] = calibrated_weights(own, target, weights)
        found.setdefault("observed", np.ones(len(weights)))
        yield ExposureFits(**found, **approximations([regression, of_dose]))


def _fit(
    model: Model, y: FloatArray, split: Split, logistic: bool = False, undersmooth: bool = False
) -> Fitted:
    one_arm = np.zeros(len(y), dtype=np.intp)
    return model.fit_means(y, one_arm, 1, split, logistic=logistic, undersmooth=undersmooth)


def _fit_observation(model: Model, observed: BoolArray, split: Split) -> FoldFit:
    fit = _fit(model, 1.0 * observed, split, logistic=True)
    return FoldFit({"observed": fit.at_rows(split.test)[:, 0]}, {"observation": fit.selection})


@dataclass(frozen=True)
class _Outcome:
    """The exposure is the first column of the ``model``'s covariates."""

    model: Model
    exposure: Exposure
    new: FloatArray | None
    y: FloatArray
    binary: bool
    weights: FloatArray
    seed: int

    def __call__(self, split: Split) -> FoldFit:
        fit, test = _fit(self.model, self.y, split, self.binary, undersmooth=True), split.test
        own = fit.at_rows(test)[:, 0]
        if self.new is None:
            q_shifted, centred_fits = self._along_doses(fit, split)
        else:
            stays = self.new[test] == self.exposure.values[test]
            q_shifted = np.where(stays, own, self._at(fit, test, self.new[test]))
            centred_fits = np.empty((len(test), 0))
        means = {"outcome": own, "q_shifted": q_shifted, "centred_fits": centred_fits}
        return FoldFit(means, {"outcome": fit.selection})

    def _along_doses(self, fit: Fitted, split: Split) -> tuple[FloatArray, FloatArray]:
        """The fits for a curve, without the n² cost of predicting every row at every exposure.

        The mean fit is interpolated between a few doses, and at each exposure it is corrected by
        the error of that interpolation for one random row. That is unbiased whatever the fit's
        shape, and its noise shows in the residuals.
        """
        exposure, test, weights = self.exposure, split.test, self.weights[split.test]
        on_grid = np.column_stack([self._at(fit, test, dose) for dose in exposure.grid])
        centred_fits = on_grid - np.average(on_grid, axis=0, weights=weights)
        rng = np.random.default_rng([self.seed, split.repeat, split.fold, 1])
        other = rng.choice(len(test), len(test), p=weights / weights.sum())
        expected = np.sum(exposure.interpolation[test] * centred_fits[other], axis=1)
        return self._at(fit, test[other], exposure.values[test]) - expected, centred_fits

    def _at(self, fit: Fitted, rows: IntArray, doses: Any) -> FloatArray:
        X = self.model.X[rows]
        X[:, 0] = doses
        return fit.predict(X)[:, 0]


@dataclass(frozen=True)
class _Weights:
    """Fits the exposure's centre and spread, and then the weights, in each training set."""

    model: OwnModel
    exposure: Exposure
    shifted: AppliedPolicy | None
    weights: FloatArray
    seed: int

    def __call__(self, split: Split) -> FoldFit:
        rng = np.random.default_rng([self.seed, split.repeat, split.fold])
        most = int(constants.WEIGHT_ROWS_PER_ROOT * len(self.weights) ** 0.5)
        train = np.sort(rng.permutation(split.train)[:most])
        rows = np.concatenate([train, split.test])
        index, selection = self._index(split, train, rows)
        fitter, cluster, seed = self.model.fitter, self.model.cluster, int(rng.integers(2**31))
        units = train if cluster is None else cluster[train]
        kind = "first_order" if fitter.spec.extensions else "zero_order"
        riesz = Riesz(index, fitter.bases.X[rows], self.weights[train], units, kind, seed)
        found = {"centre": index[len(train) :, 0], "spread": index[len(train) :, 1]}

        doses, shares = self.exposure.values, self.weights / self.weights.sum()
        n_draws = -(-constants.INDEPENDENT_DRAWS // len(train))
        draws = rng.choice(doses, (n_draws, len(rows)), p=shares)
        # With a policy, these weights serve Table 1 alone, and need only the centre and spread.
        stabilising = riesz if self.shifted is None else replace(riesz, covariates=np.empty(0))
        found["stabilised"] = stabilising.fit(self._dosed(doses[rows]), [*map(self._dosed, draws)])
        found["ratio"] = found["stabilised"]
        if self.shifted is not None:
            found["ratio"] = self._ratio(riesz, self.shifted, split, rows)
        return FoldFit(found, {"exposure": selection})

    def _ratio(
        self, riesz: Riesz, shifted: AppliedPolicy, split: Split, rows: IntArray
    ) -> FloatArray:
        doses, new = self.exposure.values[rows], shifted.new[rows]
        if not len(arrivals := shifted.new[shifted.new != self.exposure.values]):
            return np.zeros((len(split.test), 2))
        own, target = ([(arrivals.min() <= one) & (one <= arrivals.max())] for one in (doses, new))
        if shifted.applied_twice is not None:
            own, target = [new != doses, *own], [shifted.applied_twice[rows] != new, *target]
        before, after = self._changes(shifted, split, rows) if shifted.depends_on_row else ((), ())
        return riesz.fit(self._dosed(doses, own, before), [self._dosed(new, target, after)])

    def _changes(
        self, shifted: AppliedPolicy, split: Split, rows: IntArray
    ) -> list[list[FloatArray]]:
        """How the policy would move the ``rows`` from their own exposures, and from the new ones.

        Rows with the same centre and spread may be moved differently. Unless the features tell
        them apart, their weights stay near 1, and the interval is too narrow.
        """
        change = shifted.new - self.exposure.values
        # A few long moves, as of a skewed exposure, must not swamp the rest.
        scale = 2 * np.sqrt(np.mean(change[change != 0] ** 2))
        if shifted.applied_twice is None:
            fit = _fit(self.model, np.tanh(change / scale), split)
            return [[fit.at_rows(rows)[:, 0]]] * 2
        changes = change[rows], (shifted.applied_twice - shifted.new)[rows]
        return [[2 * np.tanh(one / scale), 1.0 * (one != 0)] for one in changes]

    def _index(
        self, split: Split, train: IntArray, rows: IntArray
    ) -> tuple[FloatArray, pd.DataFrame]:
        scores = self.exposure.normal_scores(self.exposure.values)
        fit = _fit(self.model, scores, split)
        centre, errors = fit.at_rows(rows)[:, 0], np.full(len(scores), np.nan)
        errors[train] = np.abs(scores[train] - centre[: len(train)])
        additive = replace(self.model, additive_only=True)
        spread = _fit(additive, errors, split._replace(common=None))
        least = max(_LEAST_SPREAD * np.nanmean(errors), np.finfo(float).eps)
        return np.column_stack([centre, spread.at_rows(rows)[:, 0].clip(least)]), fit.selection

    def _dosed(
        self,
        doses: FloatArray,
        indicators: Sequence[BoolArray] = (),
        changes: Sequence[FloatArray] = (),
    ) -> Dosed:
        """The ``indicators`` mark the ``doses`` that a policy moves rows to, and from."""
        scores = self.exposure.normal_scores(doses)
        indicators = [*(doses == mass for mass in self.exposure.masses), *indicators]
        return Dosed(
            scores, np.array(indicators, dtype=np.float64).reshape(-1, len(doses)).T, changes
        )


# The share of the rows' own residuals that are ignored as outliers, at each end.
_RAREST = 0.001
# A covariate's range counts as narrow if it would arise by chance less often than this.
_FALSE_ALARM = 0.001
# A range is taken among this many rows at least, and from a sample of this many at most.
_FEWEST_ROWS, _MOST_ROWS = 30, 5000


class Support:
    """Positivity for a continuous exposure: which rows could have had which doses.

    A dose is outside a row's support if its standardised residual is more extreme than any row's
    own. That misses a hard limit on one side, as when nobody can cut more than they smoke. So it is
    also outside if one of the row's covariates is beyond its range among all who had that dose or a
    more extreme one, and chance cannot explain so narrow a range.
    """

    def __init__(self, study: Study, exposure: Exposure, fits: ExposureFits) -> None:
        self._exposure, self._fits, X = exposure, fits, study.covariates
        self._ends = np.quantile(self._residual(exposure.values), [_RAREST, 1 - _RAREST])
        order = np.argsort(exposure.values, kind="stable")[:: 1 + len(X) // _MOST_ROWS]
        self._doses, self._columns = exposure.values[order], X.T
        # The range of each covariate, among the k lowest doses and the k highest.
        self._ranges = []
        for rows in (order, order[::-1]):
            cluster = None if study.cluster is None else study.cluster[rows]
            self._ranges.append([list(_running_range(x, cluster, X.shape[1])) for x in X[rows].T])

    def excludes(self, doses: Any) -> BoolArray:
        """The rows that could not have had the dose: one for them all, or one for each."""
        residual, (values, _) = self._residual(doses), self._exposure.distinct
        found = (residual < self._ends[0]) | (residual > self._ends[1])
        found |= (doses < values[0]) | (doses > values[-1])
        n_rows = len(self._doses)
        counts = (
            np.searchsorted(self._doses, doses, "right"),
            n_rows - np.searchsorted(self._doses, doses),
        )
        for ranges, n_beyond in zip(self._ranges, counts, strict=True):
            k = np.clip(n_beyond, _FEWEST_ROWS, n_rows) - 1
            for column, (low, high) in zip(self._columns, ranges, strict=True):
                found |= (column < low[k]) | (column > high[k])
        return found

    def _residual(self, doses: Any) -> FloatArray:
        return (self._exposure.normal_scores(doses) - self._fits.centre) / self._fits.spread


def _running_range(x: FloatArray, cluster: IntArray | None, n_columns: int) -> Iterator[FloatArray]:
    """The least and the greatest of the first k values; infinite if chance could leave them so."""
    known = ~np.isnan(x)
    # How many independent values each row adds.
    gains = 1.0 * known
    if cluster is not None and known.any():
        own = pd.factorize(cluster[known])[0]
        correlation = within_clusters(rankdata(x[known]), own)
        # A cluster's first m rows are worth m / (1 + (m - 1) correlation).
        before = pd.Series(own).groupby(own).cumcount().to_numpy()
        worth = [m / (1 + (m - 1).clip(0) * correlation) for m in (before, before + 1)]
        gains[known] = worth[1] - worth[0]
    for sign in (1, -1):
        least = np.fmin.accumulate(sign * x)
        below = np.searchsorted(np.sort(sign * x), least) / max(known.sum(), 1)
        chance = 4 * n_columns * (1 - below) ** np.cumsum(gains)
        yield sign * np.where(chance < _FALSE_ALARM, least, -np.inf)
