"""A DoubleML model's data and splits: reading them, and fitting nuisances on them.

A split need not be a fold and its complement. With two-way clusters, it trains on neither the test
rows nor any row that shares a cluster with them.

If the covariates name the clusters, DoubleML's splits would let no fit see a site before predicting
there. The fits then use folds that share out each site's rows, as `tmle`'s do. Whatever they leave
of a site's effect is afterwards taken out of the residuals, as a fixed effect.
"""

from functools import partial, reduce
from itertools import chain, product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from hapc_causal._runtime.arrays import FloatArray, IntArray, first_rows
from hapc_causal.causal.folds import FittingOptions, Split, cross_fit, same_half
from hapc_causal.checks.rows import row_codes
from hapc_causal.checks.variables import note_strays
from hapc_causal.data.columns import Categories, Column, Numbers, stored
from hapc_causal.data.covariates import encode, find_sites, varies_within
from hapc_causal.data.frames import MOST_REPEATS
from hapc_causal.data.notes import Notes
from hapc_causal.hal.extensions.stacking import FoldPredictions
from hapc_causal.hal.nuisance_fitter import NuisanceFitter, Training
from hapc_causal.hal.tuning import Fold

MODELS = ("DoubleMLPLR", "DoubleMLIRM", "DoubleMLPLIV", "DoubleMLIIVM")
_ROLES = ("d_cols", "x_cols", "z_cols", "cluster_cols")


class DoubleMLInput:
    """A model that is one of those covered, and its own ``data``: checked, and read by role.

    Attributes
    ----------
    outcome, treatments, instruments
        The last two are by the name of their column.
    columns : list of Column
        The covariates.
    clusters, sites : lists of (n,) arrays
        The codes of each cluster column that the folds keep whole, and of each that the covariates
        name. If there are any ``sites``, the folds are not the model's.
    repeats : list of lists of (train, test)
        The folds.
    """

    def __init__(self, model: Any, data: Any, seed: int, notes: Notes) -> None:
        _check_model(model)
        # This is where DoubleML says that there are no splits yet.
        splits = model.smpls
        _check_data(model, data)
        if len(splits) > MOST_REPEATS:
            raise ValueError(
                f"The model's n_rep is {len(splits):,}, and the limit is {MOST_REPEATS}."
            )
        self.model, self.data = model, data
        self.interactive = type(model).__name__ in ("DoubleMLIRM", "DoubleMLIIVM")
        self.repeats = [[(np.asarray(a), np.asarray(b)) for a, b in folds] for folds in splits]

        numbers = _read_columns(data)
        self.outcome = numbers[data.y_col]
        self.treatments = {name: numbers[name] for name in data.d_cols}
        self.instruments = {name: numbers[name] for name in data.z_cols or []}
        self.columns: list[Column] = [Numbers(name, numbers[name]) for name in data.x_cols]
        self.clusters: list[IntArray] = []
        self.sites: list[IntArray] = []
        for name in data.cluster_cols or []:
            self._read_cluster(name, notes)
        if self.sites:
            rng = np.random.default_rng(seed)
            self.repeats = [self._folds_within_sites(rng) for _ in splits]

        for name, values in (self.treatments | self.instruments).items():
            for train, test in chain(*self.repeats):
                if len(test) and len(np.unique(values[train])) < 2:
                    raise ValueError(
                        f"Column {name!r} does not vary in the training rows of one of the model's "
                        "folds. Use more folds, or draw the splits again."
                    )
            note_strays(Numbers(name, values), notes, response=True)

    def other_treatments(self, treatment: str) -> list[Numbers]:
        """Those that are among the covariates of this ``treatment``."""
        if not self.data.use_other_treat_as_covariate:
            return []
        return [Numbers(name, d) for name, d in self.treatments.items() if name != treatment]

    def covariates_of(self, treatment: str) -> FloatArray:
        """Encoded, and with each site's mean of those that vary within it (Mundlak, 1978).

        A small site's effect is hard to learn. Without the means, a fit would credit it to any
        covariate that differs between sites, and so misjudge that covariate's effect within them.
        """
        blocks = [encode(self.columns, len(self.outcome))]
        for site, column in product(self.sites, self.columns):
            if isinstance(column, Numbers) and varies_within(pd.factorize(column.values)[0], site):
                blocks.append(pd.Series(column.values).groupby(site).transform("mean").to_numpy())
        return np.column_stack(blocks + [one.values for one in self.other_treatments(treatment)])

    def _read_cluster(self, name: str, notes: Notes) -> None:
        """As in `tmle`, covariates that name sites are left out if no treatment varies within."""
        labels = self.data.data[name]
        cluster = pd.factorize(labels)[0]
        if cluster.min() < 0:
            raise ValueError(f"The cluster {name!r} has missing values. Give each row a cluster.")
        if any(np.isin(cluster[test], cluster[train]).any() for train, test in self.repeats[0]):
            return
        # DoubleML lets no column have two roles, so the cluster can come only as a copy.
        copies = (one.name for one in self.columns if labels.eq(stored(one)).all())
        assigned = self.instruments or self.treatments
        codes = row_codes(*assigned.values())
        arms = Categories(", ".join(assigned), codes, list(range(codes.max() + 1)))
        self.columns, site = find_sites(self.columns, arms, cluster, next(copies, name), notes)
        if site is None:
            self.clusters.append(cluster)
            return
        found = f"The covariates name the sites that are also the clusters ({name!r})"
        if self.interactive:
            raise ValueError(
                f"{found}, and an interactive model that holds out whole clusters cannot adjust "
                "for them. Use aipw or tmle with cluster=, or DoubleMLPLR or DoubleMLPLIV."
            )
        for column, values in (self.treatments | self.instruments).items():
            if not varies_within(pd.factorize(values)[0], site):
                raise ValueError(
                    f"{found}, but {column!r} never varies within a site, so they cannot be "
                    f"adjusted for. Leave out {column!r}, or the covariates that name the sites."
                )
        self.sites.append(site)

    def _folds_within_sites(self, rng: np.random.Generator) -> list[Fold]:
        """Folds that share out each site's rows, but keep whole any other clusters."""
        site, n_folds = self.sites[0], max(self.model.n_folds, 2)
        unit = self.clusters[0] if self.clusters else np.arange(len(site))
        site_of_unit = site[first_rows(unit)]
        order = np.lexsort([rng.random(len(site_of_unit)), site_of_unit])
        fold = (np.argsort(order) % n_folds)[unit]
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_folds)]


def _check_model(model: Any) -> None:
    kind = type(model)
    if kind.__name__ not in MODELS or not kind.__module__.startswith("doubleml."):
        raise TypeError(
            f"model must be one of {', '.join(MODELS)}, not {kind.__name__}. Other models, and "
            "subclasses of these, can take PCHALibraryRegressor and PCHALibraryClassifier as "
            "learners."
        )
    if getattr(model, "partialZ", False):
        raise ValueError(
            "A DoubleMLPLIV that partials out the instruments ignores external_predictions. "
            "Give it PCHALibraryRegressor as its learners."
        )


def _check_data(model: Any, data: Any) -> None:
    from doubleml import DoubleMLData

    if not isinstance(data, DoubleMLData):
        raise TypeError(f"data must be the model's DoubleMLData, not a {type(data).__name__}.")
    # Fits to other rows would pass DoubleML's checks, and adjust for nothing. A model has no
    # accessor for its data, so the columns are compared only if its data is in plain sight.
    own = next((one for one in vars(model).values() if isinstance(one, DoubleMLData)), data)
    if difference := _difference(model, own, data):
        raise ValueError(
            f"data is not what the model was made with: {difference}. Pass the same DoubleMLData "
            "to both, and make the model anew after changing it."
        )


def _difference(model: Any, own: Any, data: Any) -> str | None:
    # The model's own data may have changed since it was made, so it is asked what it can tell.
    options = (*_ROLES, "y_col", "use_other_treat_as_covariate")
    expected = {option: getattr(own, option) for option in options} | {
        "n_obs": model.n_obs,
        "d_cols": list(model.params[model.params_names[0]]),
        "is_cluster_data": model.smpls_cluster is not None,
    }
    for option, value in expected.items():
        if getattr(data, option) != value:
            return f"its {option} is {getattr(data, option)!r}, and the model's {value!r}"
    for name in chain([data.y_col], *(getattr(data, role) or [] for role in _ROLES)):
        if not data.data[name].array.equals(own.data[name].array):
            return f"its column {name!r} has other values, or another order"
    return None


def _read_columns(data: Any) -> dict[str, FloatArray]:
    """The numbers of every column that has a role, but for the clusters."""
    columns = {
        name: _read_numbers(data.data[name], name, gaps=name in data.x_cols)
        for name in [*data.x_cols, data.y_col, *data.d_cols, *(data.z_cols or [])]
    }
    # DoubleMLData takes its columns from the frame once, and does not notice later changes. The
    # other treatments may follow its covariates.
    taken = [(data.y_col, data.y), *zip(data.x_cols, data.x.T, strict=False)]
    if data.n_treat == 1:
        taken.append((data.d_cols[0], data.d))
    if data.z_cols:
        taken += zip(data.z_cols, data.z.T, strict=True)
    for name, values in taken:
        if not np.array_equal(_read_numbers(values, name), columns[name], equal_nan=True):
            raise ValueError(
                f"Column {name!r} has changed since the DoubleMLData was made. Make the data and "
                "the model anew."
            )
    return columns


def _read_numbers(column: Any, name: str, gaps: bool = True) -> FloatArray:
    try:
        values = pd.Series(column).astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {name!r} does not hold numbers, as DoubleML requires. Encode it first, for "
            "example with pandas.get_dummies."
        ) from error
    if np.isinf(values).any() or (not gaps and np.isnan(values).any()):
        found = "infinite" if np.isinf(values).any() else "missing"
        raise ValueError(f"Column {name!r} has {found} values. Replace them, or drop those rows.")
    return values


class Response(NamedTuple):
    """Something to predict: ``values`` of shape (n,), or (n_repeats, n) if they differ by repeat.

    An "outcome" is fitted as `tmle` fits one, under each of two arms if ``arm`` is given. So is
    "uptake", the treatment taken under each arm of an instrument, but for an arm in which it is
    constant. An "assignment" is a treatment or instrument, whose fit is not undersmoothed.
    """

    role: Literal["outcome", "uptake", "assignment"]
    values: FloatArray
    arm: IntArray | None = None


def two_arms(values: FloatArray) -> IntArray | None:
    """0 at the lower of two values and 1 at the higher; None if there are not two."""
    levels, arm = np.unique(values, return_inverse=True)
    return arm if len(levels) == 2 else None


def is_binary(values: FloatArray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


class SplitFitter:
    """Fits any responses on one ``treatment``'s covariates, with the same bases and splits."""

    def __init__(self, given: DoubleMLInput, treatment: str, options: FittingOptions) -> None:
        X = given.covariates_of(treatment)
        self._fitter = NuisanceFitter(X, options.spec, options.seed)
        self._repeats, self._clusters, self._options = given.repeats, given.clusters, options
        self.shape = len(given.repeats), len(given.repeats[0])
        # For each kind of cluster, how well the covariates identify it.
        self._exposed = [
            max((_share_between(column, codes) for column in X.T), default=0.0)
            for codes in (given.clusters if given.clusters[1:] else [])
        ]

    def split(self, repeat: int, fold: int) -> Split:
        folds = self._repeats[repeat]
        half = [folds[k] for k in same_half(len(folds), fold)]
        trains = [train for train, test in half if len(test)]
        common = reduce(np.intersect1d, trains, folds[fold][0])
        return Split(repeat, *folds[fold], common, fold)

    def predict(self, responses: dict[str, Response]) -> dict[str, FloatArray]:
        """Each response's held-out means, of shape (n_repeats, n).

        One that is fitted under each arm has two, whose names end in 0 and 1.
        """
        jobs = {name: partial(self._fit_fold, one) for name, one in responses.items()}
        fitted = cross_fit(jobs, self, self._options)
        found: dict[str, FloatArray] = {}
        for name, (_, values, arm) in responses.items():
            names = [name] if arm is None else [f"{name}0", f"{name}1"]
            means = np.full((len(names), len(fitted), values.shape[-1]), np.nan)
            for repeat, fits in enumerate(fitted):
                for fold in fits[name]:
                    means[:, repeat, fold.rows] = fold.means.T
            found.update(zip(names, means, strict=True))
        return found

    def _fit_fold(self, response: Response, split: Split) -> FoldPredictions:
        (role, values, arm), (repeat, train, test, common, _) = response, split
        if len(test) == 0:
            # Two-way clusters can leave a fold with no rows.
            return FoldPredictions(test, np.empty(0), pd.DataFrame())
        y = values if values.ndim == 1 else values[repeat]
        fitter, groups = self._fitter.for_repeat(repeat), self._groups(y, train)
        training = Training(train, None, groups, common, test)
        if role == "assignment" and (level := two_arms(y)) is not None:
            fold = fitter.fit_propensity(level, 2, training).to_stack(test)
            return fold._replace(means=y.min() + np.ptp(y) * fold.means[..., 1:])

        fit = partial(
            fitter.fit_outcome, y, logistic=is_binary(y), undersmooth=role != "assignment"
        )
        one_arm = np.zeros(len(y), dtype=np.intp)
        if arm is None:
            return fit(one_arm, 1, training).to_stack(test)
        by_arm = [train[arm[train] == k] for k in (0, 1)]
        if role == "outcome" or all(np.ptp(y[rows]) for rows in by_arm):
            return fit(arm, 2, training).to_stack(test)
        # If nobody can be treated unless offered, that arm has nothing to share with the other.
        means = [
            fit(one_arm, 1, Training(rows, None, groups)).at_rows(test)
            if np.ptp(y[rows])
            else np.full((len(test), 1), y[rows[0]])
            for rows in by_arm
        ]
        return FoldPredictions(test, np.hstack(means), pd.DataFrame())

    def _groups(self, y: FloatArray, train: IntArray) -> IntArray | None:
        """The clusters that tuning keeps whole. Of two kinds, those that are easier to overfit."""
        if len(self._clusters) < 2:
            return next(iter(self._clusters), None)
        gains = [
            exposed * _share_between(y[train], codes[train])
            for exposed, codes in zip(self._exposed, self._clusters, strict=True)
        ]
        return self._clusters[np.argmax(gains)]


def _share_between(values: FloatArray, cluster: IntArray) -> float:
    """The share of the variance that lies between clusters, beyond what chance puts there."""
    seen = ~np.isnan(values)
    values, cluster = values[seen], np.unique(cluster[seen], return_inverse=True)[1]
    sizes = np.bincount(cluster)
    if len(sizes) == len(values) or np.ptp(values) == 0:
        return 0.0
    residuals = values - (np.bincount(cluster, values) / sizes)[cluster]
    within = residuals @ residuals / (len(values) - len(sizes))
    return max(0.0, float(1 - within / values.var(ddof=1)))


def site_effects(residuals: FloatArray, sites: list[IntArray]) -> FloatArray:
    """In each repeat, the least-squares fit of the residuals on indicators of the sites."""
    rows = np.arange(residuals.shape[1])
    # Columns of unit length make the solver converge in a few steps.
    indicators = sparse.hstack(
        [sparse.csr_array((np.bincount(site)[site] ** -0.5, (rows, site))) for site in sites]
    )
    effects = [lsqr(indicators, row, atol=1e-12, btol=1e-12)[0] for row in residuals]
    return np.array([indicators @ effect for effect in effects])
