"""Greedy choice of a few HAL basis functions, for the outcome and for the treatment.

They catch the sharp features that the components smooth over.
Each step multiplies a known term by a new factor, taking the product that most reduces the
residual sum of squares once all chosen terms are refitted. To allow for the search, a term is kept
only if its likelihood-ratio statistic exceeds its *cost*: about twice the log of the number of
alternatives. Knots are found on a coarse grid and then moved to their best place, and terms
that later ones made needless are dropped.

This is the forward pass and the pruning of MARS (Friedman, 1991), with steps beside the hinges,
and the risk inflation criterion (Foster and George, 1994) in the place of generalised
cross-validation. A fitted linear index is searched as a further column, so that a knot can lie
across the columns. It is tried only once no single column gives a significant term, since it would
otherwise be chosen in place of their knots.
"""

from itertools import combinations
from math import log
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.hal.extensions.knot_terms import (
    ABOVE,
    BELOW,
    FALL,
    LINE,
    RISE,
    SIGN,
    Candidates,
    Factor,
    Term,
    Terms,
    best_product,
    best_products,
    design_effects,
    evaluate,
    scan_knots,
    standardise,
    with_arms,
)
from hapc_causal.hal.logistic import fit_unpenalised, log_loss
from hapc_causal.hal.regression import Regression, SpectralPath, first_minimum
from hapc_causal.hal.tuning import TrainingRows

_SHARES_OF_TOP_EIGENVALUE = np.logspace(3, -3, 13)


def fit_index(
    X: FloatArray, given: FloatArray, y: FloatArray, weights: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Coefficients of the standardised columns ``X``, and which of them are significant.

    Significant columns are unpenalised, and the rest share one ridge penalty. So the index
    suits a few strong effects and many weak ones alike. ``given`` is only adjusted for.
    """
    n_rows, n_columns = X.shape
    adjusted_for = np.column_stack([np.ones(n_rows), given])
    n_given, root = adjusted_for.shape[1], np.sqrt(weights / weights.mean())
    rows = np.column_stack([X, adjusted_for]) * root[:, None]
    # The small ridge lets one of two nearly equal columns be significant, and allows d > n.
    gram = rows.T @ rows
    ridge = np.diag((np.arange(len(gram)) < n_columns) * n_columns + 1e-6)
    inverse = np.linalg.inv(gram + ridge)
    centred = (y - np.average(y, weights=weights)) * root
    pilot = inverse @ (centred @ rows)
    effective_df = np.sum(inverse * gram)
    noise = np.sum(np.square(centred - rows @ pilot)) / max(n_rows - effective_df, 1.0)
    statistics = (np.square(pilot) / np.diag(inverse))[:n_columns]
    threshold = (2 * np.log(n_columns) + 1) * noise
    strong = statistics > threshold

    free = np.column_stack([adjusted_for, X[:, strong]])
    path = SpectralPath(Regression(free, X[:, ~strong], y[:, None], root**2, False), "ridge")
    penalties = path.top * _SHARES_OF_TOP_EIGENVALUE
    held_out = path.leave_one_out(penalties, n_columns)[..., 0]
    best = first_minimum(np.square(held_out - y) @ weights)
    # The index later gets a coefficient of its own, so only its direction matters here.
    fitted = path.coefficients(penalties[[best]] / constants.UNDERSMOOTH, n_columns)[0, :, 0]
    coefficients = np.empty(n_columns)
    coefficients[strong], coefficients[~strong] = np.split(fitted, [n_given, free.shape[1]])[1:]
    return coefficients, strong


# The fitted linear index is column 0, and the caller's columns follow it.
_INDEX = 0
# The cost of placing a knot, for each shape from ABOVE to LINE. A sign costs a step's plus 1.
_KNOT_COSTS = np.array(
    [constants.STEP_COST] * 2 + [constants.HINGE_COST] * 2 + [constants.STEP_COST + 1, 0.0]
)
_INDEX_SURCHARGE = 1e6
_ROUNDING = 1e-10


def search_terms(rows: TrainingRows, max_degree: int | None) -> Terms:
    """Choose terms of the covariates and arms for each column of the target, and pool them."""
    X = with_arms(rows.X, rows.arm, rows.n_arms)
    options: dict[str, Any] = {"logistic": rows.logistic, "n_given": rows.n_arms - 1}
    found = [
        choose_terms(X, target, rows.weights, max_degree=max_degree, groups=rows.groups, **options)
        for target in rows.target.T
    ]
    if len(found) == 1:
        return found[0]
    return Terms.fit((term for each in found for term in each.terms), X)


def choose_terms(
    X: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    *,
    logistic: bool,
    n_given: int,
    max_degree: int | None,
    groups: IntArray | None = None,
) -> Terms:
    """Choose terms of ``X`` for ``y``.

    The last ``n_given`` columns are indicators that the model holds anyway; they do not count
    towards a term's degree. With ``groups``, costs are multiplied by the design effect.
    """
    terms: list[Term] = []
    if len(X) > 2 * constants.MIN_SUPPORT and np.ptp(y) > 0 and np.ptp(X, axis=0).any():
        search = _Search(standardise(X)[0], y, weights, n_given, max_degree, groups)
        search.grow()
        search.prune(cost_share=constants.FIRST_PRUNING)
        if logistic:
            search.linearise()
        if search.is_binary and search.terms:
            search.grow()
            search.prune_by_deviance(cost_share=constants.FIRST_PRUNING)
            search.linearise()
        search.polish()
        if search.is_binary and search.terms:
            # As with squared error, a term is judged against what the terms leave unexplained.
            search.prune_by_deviance(cost_share=search.unexplained_share())
        else:
            search.prune(cost_share=1.0)
        terms = search.chosen()
    return Terms.fit(terms, X)


class _Search:
    """The chosen terms, on rows scaled by the square roots of their weights.

    If no index is used, its column is zero.
    """

    def __init__(
        self,
        X: FloatArray,
        y: FloatArray,
        weights: FloatArray,
        n_given: int,
        max_degree: int | None,
        groups: IntArray | None,
    ) -> None:
        self.max_degree = max_degree or constants.MOST_FACTORS
        self.n_covariates = 1 + X.shape[1] - n_given
        self.target, self.weights, self.is_binary = y, weights / weights.mean(), False
        self.root_weights = np.sqrt(self.weights)
        self.n_effective = weights.sum() ** 2 / (weights @ weights)
        y = (y - y.mean()) / y.std()
        self.y = y * self.root_weights

        self.X = np.zeros((len(X), 1 + X.shape[1]), order="F")
        self.X[:, 1:] = X
        self.slopes = np.zeros(X.shape[1] - n_given)
        self.n_weak = 0
        self.by_slope: IntArray = np.arange(1, self.n_covariates)
        if len(self.by_slope) > 1:
            # A knot in the index is an interaction of all its columns, so it needs every order.
            y = y - self._add_index(y, weights, may_have_knots=max_degree is None)
        self.inflation = design_effects(self.X, y, groups)

        varying = np.flatnonzero(np.ptp(self.X, axis=0) > 0)
        self.coarse = Candidates(self.X, varying, constants.COARSE_BINS)
        self.n_levels = np.ones(self.X.shape[1], dtype=np.intp)
        self.n_levels[varying] = self.coarse.sizes
        self.column_cost = 2 * np.log(len(varying)) + 1
        # A two-valued column has no knot to place, and no hinge.
        self.shape_costs = _KNOT_COSTS * (self.n_levels[:, None] > 2)
        self.shape_costs[self.n_levels == 2, RISE:LINE] = np.inf
        self.shape_costs[_INDEX] += constants.SLOPE_COST * self.n_weak
        self._orders: dict[int, IntArray] = {}
        self._coefficients: dict[Term, float] = {}
        self.by_slope = self.by_slope[self.n_levels[self.by_slope] > 1]
        self.given = [(Factor(j, LINE, 0.0),) for j in varying[varying >= self.n_covariates]]
        self.fixed = [self.values(term) for term in [(), *self.given]]
        self.terms: list[Term] = []
        self.columns: list[FloatArray] = []

    def _add_index(self, y: FloatArray, weights: FloatArray, may_have_knots: bool) -> FloatArray:
        """Fit the linear index, store it if it may have knots, and return its fitted values."""
        X, given = np.split(self.X[:, 1:], [len(self.by_slope)], axis=1)
        slopes, strong = fit_index(X, given, y, weights)
        self.by_slope = self.by_slope[np.argsort(-np.abs(slopes).round(7), kind="stable")]
        self.n_weak = int(np.sum(~strong))
        is_spread = slopes @ slopes > constants.INDEX_SPREAD * np.square(slopes).max() > 1e-6
        if may_have_knots and is_spread:
            self.slopes = slopes / np.std(X @ slopes)
            self.X[:, _INDEX] = X @ self.slopes
        return X @ slopes

    def values(self, term: Term) -> FloatArray:
        return evaluate(term, self.X) * self.root_weights

    def cost(self, term: Term) -> float:
        knot = max(self.shape_costs[factor.column, factor.shape] for factor in term)
        cost = self.column_cost + self.parent_cost(term) - constants.FACTOR_COST + knot
        return cost * min(self.inflation[factor.column] for factor in term)

    def parent_cost(self, term: Term) -> float:
        given = sum(factor.column >= self.n_covariates for factor in term)
        return constants.FACTOR_COST * (len(term) - given) + constants.ARM_COST * given

    def statistic(self, gain: float, rss: float) -> float:
        """The likelihood-ratio statistic for reducing ``rss`` by ``gain``."""
        if self.is_binary:
            # The working response has a known variance of 1.
            return gain * self.n_effective / len(self.y)
        floor = _ROUNDING * len(self.y)
        return self.n_effective * log((rss + floor) / (max(rss - gain, 0) + floor))

    def grow(self) -> None:
        """Add terms one at a time, updating every product's fit to the residual as it changes."""
        max_terms = min(len(self.y) // constants.MIN_SUPPORT, constants.MOST_TERMS)
        directions = np.linalg.qr(np.column_stack(self.fixed + self.columns))[0]
        residual = self.y - directions @ (directions.T @ self.y)
        vectors = np.column_stack([directions, residual])
        pool = _Pool(self)
        pool.add((), vectors)
        for (line,) in self.given:
            pool.add((Factor(line.column, ABOVE, 0.0),), vectors)
        for covariate in self.by_slope[: constants.SEEDED_COLUMNS]:
            pool.add((Factor(int(covariate), LINE, 0.0),), vectors)
        for term in self.terms:
            pool.add_parts(term, vectors)

        failures = 0
        while len(self.terms) < max_terms and failures < constants.PATIENCE:
            if failures:
                pool.release_index()
                for parent in self.screen_products(residual):
                    pool.add(parent, vectors)
            rss = float(residual @ residual)
            if (best := pool.best(rss)) is None:
                break
            term = self.refine(best, len(best) - 1, vectors)
            column, directions = self.values(term), vectors[:, :-1]
            direction = column - directions @ (column @ directions)
            direction -= directions @ (direction @ directions)
            if direction @ direction < 1e-7 * (column @ column):
                failures += 1
                continue
            direction /= np.linalg.norm(direction)
            along = float(direction @ residual)
            significant = self.statistic(along**2, rss) > self.cost(term)
            failures = 0 if significant else failures + 1
            self.terms.append(term)
            self.columns.append(column)
            residual = residual - along * direction
            vectors = np.column_stack([directions, direction, residual])
            if failures < constants.PATIENCE:
                pool.project_out(direction, along)
                pool.add_parts(term, vectors)

    def screen_products(self, residual: FloatArray) -> list[Term]:
        """Products of lines that, with one more line, would make a significant term."""
        covariates = self.by_slope
        X, rss = self.X[:, covariates], float(residual @ residual)
        lowest = 2 if len(covariates) > constants.SEEDED_COLUMNS else 3
        return [
            tuple(Factor(int(column), LINE, 0.0) for column in covariates[columns])
            for degree in range(lowest, min(self.max_degree, constants.MOST_FACTORS) + 1)
            for columns, gain in best_products(X, residual, self.root_weights, degree)
            if self.statistic(gain, rss) > degree * (self.column_cost - 1)
        ]

    def refine(self, term: Term, position: int, vectors: FloatArray) -> Term:
        """Give one factor its best shape and knot.

        ``vectors`` holds orthonormal directions that span the other terms, and then the residual.
        """
        column = term[position].column
        if self.n_levels[column] == 2 and len(term) == 1:
            return term
        x, before, after = self.X[:, column], term[:position], term[position + 1 :]
        if column not in self._orders:
            self._orders[column] = np.argsort(x, kind="stable")
        gains, knots, sums = np.full(6, -1.0), np.zeros(6), np.zeros((2, 2, vectors.shape[1] + 3))
        cofactor = self.values(before + after)
        order, shapes = self._orders[column], (ABOVE, BELOW, RISE, FALL, SIGN, LINE)
        scan_knots(order, x, cofactor, vectors, sums, gains, knots, shapes, constants.MIN_SUPPORT)
        if self.n_levels[column] == 2 and min(gains[ABOVE], gains[BELOW]) < 0:
            gains[LINE] = -1.0
        rss, best, best_merit = float(vectors[:, -1] @ vectors[:, -1]), term[position], -np.inf
        costs = self.shape_costs[column] * self.inflation[column]
        for shape, (gain, cost) in enumerate(zip(gains.tolist(), costs.tolist(), strict=True)):
            # Several shapes can span the same space; rounding must not choose among them.
            if gain > 0 and (merit := self.statistic(gain, rss) - cost) > best_merit + 1e-5:
                best, best_merit = Factor(column, shape, float(knots[shape])), merit
        return (*before, best, *after)

    def polish(self) -> None:
        """Move each knot to its best place, given all the other terms."""
        design = np.array(self.fixed + self.columns)
        gram = design @ design.T
        for index, term in enumerate(self.terms):
            slot = len(self.fixed) + index
            others = np.delete(np.arange(len(design)), slot)
            vectors = np.empty(design.shape[::-1])
            directions = design[others].T @ _whitener(gram[others[:, None], others])
            vectors[:, :-1] = directions
            vectors[:, -1] = self.y - directions @ (self.y @ directions)
            for position in range(len(term)):
                term = self.refine(term, position, vectors)
            self.terms[index] = term
            self.columns[index] = design[slot] = self.values(term)
            gram[slot] = gram[:, slot] = design @ design[slot]

    def prune(self, cost_share: float) -> None:
        """Drop, weakest first, the terms whose statistic is below this share of their cost."""
        design, n_fixed = np.array(self.fixed + self.columns), len(self.fixed)
        costs = [cost_share * self.cost(term) for term in self.terms]
        while self.terms:
            whitener = _whitener(design @ design.T)
            coefficients = whitener @ ((design @ self.y) @ whitener)
            rss = float(np.sum(np.square(self.y - coefficients @ design)))
            losses = (coefficients**2 / np.square(whitener).sum(axis=1))[n_fixed:].tolist()
            merit = np.subtract([self.statistic(loss, rss + loss) for loss in losses], costs)
            if merit[weakest := int(np.argmin(merit))] > 0:
                return
            del self.terms[weakest], self.columns[weakest], costs[weakest]
            design = np.delete(design, n_fixed + weakest, axis=0)

    def prune_by_deviance(self, cost_share: float) -> None:
        """As `prune`, but latest first, and with a logistic refit for each term.

        Wald's statistic would drop the best terms: it falls to 0 as a term nearly separates the
        classes (Hauck and Donner, 1977).
        """
        deviance = self.logistic_fit(self.terms)[1]
        for term in self.terms[::-1]:
            others = [other for other in self.terms if other is not term]
            without = self.logistic_fit(others)[1]
            if self.statistic(without - deviance, without) <= cost_share * self.cost(term):
                self.terms, deviance = others, without

    def unexplained_share(self) -> float:
        return self.logistic_fit(self.terms)[1] / self.logistic_fit([])[1]

    def logistic_fit(self, terms: list[Term]) -> tuple[FloatArray, float]:
        """The log odds and the deviance of the target's logistic regression on ``terms``."""
        terms = [(), *self.given, *terms]
        columns = np.array([evaluate(term, self.X) for term in terms])
        start = np.array([self._coefficients.get(term, 0.0) for term in terms])
        fit = fit_unpenalised(columns, self.target, self.weights, start)
        self._coefficients |= zip(terms, fit, strict=True)
        link = fit @ columns
        return link, 2 * log_loss(link, self.target, self.weights)

    def linearise(self) -> None:
        """Switch to the weights and working response of the terms' logistic fit."""
        self.is_binary = bool(np.isin(self.target, (0, 1)).all())
        link = self.logistic_fit(self.terms)[0]
        mean = expit(link)
        # Without a floor, one surprising event would draw the search to itself.
        variance = np.maximum(mean * (1 - mean), 0.01 if self.is_binary else 0.001)
        self.root_weights = np.sqrt(self.weights * variance)
        self.y = (link + (self.target - mean) / variance) * self.root_weights
        self.fixed = [self.values(term) for term in [(), *self.given]]
        self.columns = [self.values(term) for term in self.terms]

    def chosen(self) -> list[Term]:
        """The terms, as functions of the caller's columns."""

        def translate(column: int, shape: int, knot: float, _: object) -> Factor:
            if column == _INDEX:
                return Factor(-1, shape, knot, tuple(self.slopes.tolist()))
            return Factor(column - 1, shape, knot)

        return [tuple(translate(*factor) for factor in term) for term in self.terms]


class _Pool:
    """Statistics of the product of every parent term (rows) and candidate factor (columns).

    ``fits`` are its inner products with the residual, ``norms`` its squared norms, and
    ``unexplained`` those norms once the chosen terms are projected out.
    """

    def __init__(self, search: _Search) -> None:
        self.search, self.candidates = search, search.coarse
        columns = self.candidates.columns
        self.is_given, self.inflation = columns >= search.n_covariates, search.inflation[columns]
        self.factor_costs = search.shape_costs[columns, self.candidates.shapes] + search.column_cost
        self.factor_costs[4 * self.candidates.starts[:-1] + ABOVE] = np.inf
        self.factor_costs[self.is_given] += constants.ARM_COST - constants.FACTOR_COST
        self.surcharge = _INDEX_SURCHARGE * (columns == _INDEX)
        self.parents: list[Term] = []
        self.known: set[Term] = set()
        self.values = np.empty((len(search.y), constants.MOST_TERMS))
        shape = (constants.MOST_TERMS, len(columns))
        self.fits, self.norms, self.unexplained, self.costs = (np.empty(shape) for _ in range(4))

    def add(self, parent: Term, vectors: FloatArray) -> None:
        search, slot, columns = self.search, len(self.parents), self.candidates.columns
        covariates = [factor.column for factor in parent if factor.column < search.n_covariates]
        too_long = len(parent) >= constants.MOST_FACTORS + (len(covariates) < len(parent))
        if too_long or slot == constants.MOST_TERMS or tuple(sorted(parent)) in self.known:
            return
        values = self.values[:, slot] = search.values(parent)
        sums = self.candidates.sums(values, vectors)
        norms, support = self.candidates.norms(values)
        self.fits[slot], self.norms[slot] = sums[:, -1], norms
        self.unexplained[slot] = norms - np.einsum("ij,ij->i", sums[:, :-1], sums[:, :-1])

        allowed = support > constants.MIN_SUPPORT - 0.5
        if len(set(covariates)) >= search.max_degree:
            allowed &= np.isin(columns, covariates) | self.is_given
        inflation = min((search.inflation[factor.column] for factor in parent), default=np.inf)
        cost = self.factor_costs + search.parent_cost(parent)
        cost = cost * np.minimum(self.inflation, inflation) + self.surcharge
        self.costs[slot] = np.where(allowed, cost, np.inf)
        self.parents.append(parent)
        self.known.add(tuple(sorted(parent)))

    def add_parts(self, term: Term, vectors: FloatArray) -> None:
        """Add as parents the term itself, and every product of some of its factors."""
        for size in range(1, len(term) + 1):
            for part in combinations(term, size):
                self.add(part, vectors)

    def release_index(self) -> None:
        self.costs[: len(self.parents)] -= self.surcharge
        self.surcharge = np.zeros_like(self.surcharge)

    def project_out(self, direction: FloatArray, along: float) -> None:
        used = len(self.parents)
        sums = self.candidates.sums(direction, np.ascontiguousarray(self.values[:, :used])).T
        self.fits[:used] -= along * sums
        self.unexplained[:used] -= np.square(sums)

    def best(self, rss: float) -> Term | None:
        """The product whose statistic most exceeds its cost. It is not offered again."""
        parts = (self.fits, self.unexplained, self.norms, self.costs)
        fits, unexplained, norms, costs = (part[: len(self.parents)].ravel() for part in parts)
        floor, n_effective = _ROUNDING * len(self.search.y), self.search.n_effective
        best = best_product(fits, unexplained, norms, costs, rss, floor, n_effective)
        if best < 0:
            return None
        costs[best] = np.inf
        parent, candidate = divmod(best, self.costs.shape[1])
        return (*self.parents[parent], self.candidates[candidate])


def _whitener(gram: FloatArray) -> FloatArray:
    """The matrix that makes columns with this Gram matrix orthonormal."""
    # The search calls this so often that numpy's checks would cost more than the algebra.
    upper = lapack.dpotrf(gram + np.diag(1e-11 * gram.diagonal() + 1e-30))[0]
    return lapack.dtrtri(upper)[0]
