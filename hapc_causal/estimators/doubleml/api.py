"""Cross-fitted predictions for a DoubleML model, on its own splits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.call import read_options
from hapc_causal.causal.weights import propensity_bounds
from hapc_causal.checks.positivity import positivity_failures, within_clusters
from hapc_causal.checks.rows import check_gaps, find_copies, row_codes
from hapc_causal.checks.study import check_variables
from hapc_causal.data.columns import Numbers
from hapc_causal.data.covariates import encode_covariates
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.study import Study, read_allow
from hapc_causal.data.text import tidy_label
from hapc_causal.estimators.doubleml.model import (
    DoubleMLInput,
    Response,
    SplitFitter,
    is_binary,
    site_effects,
    two_arms,
)
from hapc_causal.hal.regression import SMALLEST_PROBABILITY
from hapc_causal.report.wording import warn_of

# `Equation._fit_outcome` subtracts a rough estimate of the effect, refits, and does so once more.
_PASSES = 2
# Copies of a smaller share of the rows than this hardly change a standard error.
_FEW_COPIES = 0.05


class Equation:
    """The outcome ``y``, one treatment ``d`` and the instruments ``zs``, with their ``fits``.

    The fits have the shape (n_repeats, n), and DoubleML's names. PLR is PLIV, and IRM is IIVM,
    with the treatment as its own instrument. The fits of IRM are those of `tmle`.

    E[Y | X] holds the effect times E[D | X]. Were the two fitted apart, they would err in
    different ways, and a partially linear estimate would shrink in proportion to the effect. So
    E[Y | X] is put together from the fit of E[D | X] and a fit of the rest.
    """

    def __init__(self, given: DoubleMLInput, treatment: str, fitter: SplitFitter) -> None:
        self.y, self.d = y, d = given.outcome, given.treatments[treatment]
        z, *more = given.instruments.values() or [d]
        self.zs = {f"ml_m_{k}": v for k, v in given.instruments.items()} if more else {"ml_m": z}
        self.arm = arm = None if more else two_arms(z)

        responses = {name: Response("assignment", values) for name, values in self.zs.items()}
        if arm is not None:
            responses["ml_g"] = Response("outcome", y, arm)
        if given.instruments:
            responses["ml_r"] = Response("assignment" if arm is None else "uptake", d, arm)
        self.fits = fits = fitter.predict(responses)

        def over_arms(name: str) -> FloatArray:
            share = (fits["ml_m"] - z.min()) / np.ptp(z)
            return fits[f"{name}0"] + share * (fits[f"{name}1"] - fits[f"{name}0"])

        if "ml_r" not in fits:
            fits["ml_r"] = over_arms("ml_r") if given.instruments else fits["ml_m"]
        if arm is None:
            self._fit_outcome(fitter)
        else:
            fits["ml_l"] = over_arms("ml_g")

    def decisive_row(self) -> list[Note]:
        """A caution if leaving out one row moves the effect by over its standard error.

        Both fits fall short at a row far out in a covariate's tail. The slope then passes through
        that row, which leaves no residual there for DoubleML's standard error to notice.
        """
        y, d, explained = self.y - self.fits["ml_l"], self.d - self.fits["ml_r"], self._explained()
        scores, parts = explained * (y - self._effect() * d), explained * d
        total, spread = parts.sum(axis=1)[:, None], np.linalg.norm(scores, axis=1)[:, None]
        # Without row i the slope moves by score_i / (total - part_i). Its error is spread / total.
        excess = np.median(np.abs(scores * total) - spread * np.abs(total - parts), axis=0)
        return [Note("influential_row", position=excess.argmax())] if excess.max() > 0 else []

    def finish(self, sites: list[IntArray]) -> dict[str, FloatArray]:
        """Make each site's residuals sum to zero, add "ml_g", and return each fit's target.

        The target of an arm's fit is NaN outside that arm.
        """
        y, d, fits = self.y, self.d, self.fits
        targets = {"ml_l": y, "ml_r": d, **self.zs}
        if sites:
            for name, target in targets.items():
                fits[name] = fits[name] + site_effects(target - fits[name], sites)
        effect = self._effect()
        fits["ml_g"], targets["ml_g"] = fits["ml_l"] - effect * fits["ml_r"], y - effect * d
        for k in (0, 1):
            targets[f"ml_g{k}"], targets[f"ml_r{k}"] = np.where(self.arm == k, [y, d], np.nan)
        return targets

    def _fit_outcome(self, fitter: SplitFitter) -> None:
        """E[Y | X], by way of E[Y - effect * D | X]."""
        y, d, fits = self.y, self.d, self.fits
        if is_binary(y):
            # It must stay a probability, and the effect is small beside the noise.
            fits |= fitter.predict({"ml_l": Response("outcome", y)})
            return
        explained, mean_d = self._explained(), fits["ml_r"]
        controls = [np.ones_like(mean_d), mean_d - mean_d.mean(axis=1, keepdims=True)]
        effect = _slope(y, d, explained - _project(explained, controls))
        for _ in range(_PASSES):
            fits |= fitter.predict({"ml_l": Response("outcome", y - effect * d)})
            fits["ml_l"] += effect * mean_d
            effect = self._effect()

    def _explained(self) -> FloatArray:
        """The part of the treatment's residual that the instruments' residuals explain."""
        residuals = [z - self.fits[name] for name, z in self.zs.items()]
        return _project(self.d - self.fits["ml_r"], residuals)

    def _effect(self) -> FloatArray:
        return _slope(self.y - self.fits["ml_l"], self.d - self.fits["ml_r"], self._explained())


def _project(values: FloatArray, columns: list[FloatArray]) -> FloatArray:
    """In each repeat, the least-squares fit of the ``values`` on the ``columns``."""
    by_repeat = zip(np.dstack(columns), values, strict=True)
    return np.array([X @ np.linalg.lstsq(X, y)[0] for X, y in by_repeat])


def _slope(y: FloatArray, d: FloatArray, instrument: FloatArray) -> FloatArray:
    """The slope of ``y`` on ``d`` in each repeat, of shape (n_repeats, 1)."""
    return (np.sum(instrument * y, axis=1) / np.sum(instrument * d, axis=1))[:, None]


def _losses(fit: FloatArray, target: FloatArray) -> tuple[float, float]:
    """The root mean squared error and, for a target of 0 and 1, the log loss."""
    rmse = np.sqrt(np.nanmean((target - fit) ** 2, axis=1)).mean()
    if not is_binary(target[~np.isnan(target)]):
        return rmse, np.nan
    chance = np.abs(1 - target - fit.clip(SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY))
    return rmse, -np.nanmean(np.log(chance))


def positivity_cautions(given: DoubleMLInput, treatment: str, equation: Equation) -> list[Note]:
    """A caution if positivity fails for a binary instrument or, with none, the ``treatment``."""
    if equation.arm is None:
        return []
    others, score = given.other_treatments(treatment), given.model.score
    rows, z = _rows_that_count(given, others, equation.arm), equation.zs["ml_m"]
    study = _as_study(given, next(iter(given.instruments), treatment), z, others, rows)
    shares = (equation.fits["ml_m"][:, rows] - z.min()) / np.ptp(z)
    # The effect on the treated needs controls like them, and nothing more.
    arms = [0] if score == "ATTE" else [0, 1]
    propensities = list(np.dstack([1 - shares, shares]))
    reasons, thin = positivity_failures(study, propensities, propensity_bounds(study), arms)
    code = "restrict_interactive_model" if given.interactive else "restrict_linear_model"
    advice = Note(code, on_treated=thin == {1} and score == "ATE")
    return [Note("poor_overlap", reasons=reasons, advice=advice)] if thin else []


def _rows_that_count(given: DoubleMLInput, others: list[Numbers], arm: IntArray) -> BoolArray:
    """The rows for which the model's estimand needs both arms."""
    rows = np.ones(len(arm), dtype=bool)
    if type(given.model).__name__ == "DoubleMLIRM":
        # Weights that depend on more than the covariates come with their mean given those.
        weights = given.model.weights.get("weights_bar", given.model.weights["weights"])
        rows &= np.reshape(weights, (len(arm), -1)).any(axis=1)
    # Among the dummies of one treatment, a row that has another cannot have this one.
    for other in others:
        if two_arms(other.values) is not None:
            rows &= pd.Series(arm).groupby(other.values).transform("nunique").to_numpy() == 2
    return rows | (len(np.unique(arm[rows])) < 2)


def _as_study(
    given: DoubleMLInput, name: str, values: FloatArray, others: list[Numbers], rows: BoolArray
) -> Study:
    """Some rows as a study of one treatment or instrument, whose arms are its two halves."""
    data, values, outcome = given.data, values[rows], given.outcome[rows]
    arm = (values > values.mean()).astype(np.intp)
    clusters = [pd.factorize(data.data[one][rows])[0] for one in data.cluster_cols or []]
    columns = [column.take(rows) for column in (*given.columns, *others)]
    return Study(
        covariates=encode_covariates(columns, len(arm), Notes()),
        columns=columns,
        arm=arm,
        arm_levels=(tidy_label(values.min()), tidy_label(values.max())),
        outcome=outcome,
        index=data.data.index[rows],
        kept=rows,
        treatment_name=name,
        outcome_name=data.y_col,
        responses={data.y_col: outcome, name: values},
        cluster=max(clusters, key=lambda c: within_clusters(arm == 1, c), default=None),
    )


def check_data(given: DoubleMLInput, notes: Notes) -> None:
    """The checks that every estimator makes, for each treatment and instrument."""
    n_rows = given.data.n_obs
    for name, values in (given.treatments | given.instruments).items():
        study = _as_study(given, name, values, [], np.ones(n_rows, dtype=bool))
        check_variables(study, notes)
        check_gaps(study, study.outcome, notes)
        # The standard error is DoubleML's own, so copies cannot be clustered here.
        copies = find_copies(study, row_codes(np.zeros(n_rows), *study.covariates.T))
        if copies is not None and (n := n_rows - copies.max() - 1) > _FEW_COPIES * n_rows:
            notes.refuse("copied_rows", n=n, n_rows=n_rows)


class DoubleMLPredictions(dict[str, dict[str, FloatArray]]):
    """A dictionary of held-out predictions, by treatment and nuisance, with their ``loss``."""

    loss: pd.DataFrame


def doubleml_predictions(
    model: Any,
    data: Any,
    *,
    learner: str = "library",
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    allow: str | Sequence[str] = (),
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> DoubleMLPredictions:
    """Fit a DoubleML model's nuisances as :func:`tmle` does, for its ``external_predictions``.

    The fits use the model's own splits and repeats, share one basis, keep the data's clusters
    whole while tuning, and fit the two arms of a treatment or an instrument jointly. The model's
    own learners are not used here, and neither the model nor the data is changed. Give it real
    learners all the same: DoubleML fits them whenever it is not given predictions.

    Parameters
    ----------
    model : DoubleMLPLR, DoubleMLIRM, DoubleMLPLIV or DoubleMLIIVM
        With its splits drawn or set. If they change, call this again.
    data : DoubleMLData
        The data that ``model`` was made with. Covariates may hold NaN.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits every nuisance: a stack of PCHAL and PCHAR on several bases, or one of them.
    max_degree : int, None, "auto", "forward", "lookahead" or "global", default="auto"
        The highest interaction order of ``learner``, or the :doc:`rule that chooses it </method>`.
        "forward" is the paper's. "auto" is "lookahead", or "forward" with no extensions.
    extensions : "auto" or sequence of str, default="auto"
        What is :doc:`added to the paper's method </method>`: ``()`` is nothing. "auto" is "knots",
        "stacking" and "random_effects", and for the library also "first_order" and
        "directions".
    allow : str or list of str, default=()
        The codes of :doc:`checks </checks>` whose findings are intended.
    random_state : int, numpy generator or None, default=0
        Seeds the learner. The splits are the model's, unless covariates name its clusters: the
        folds then share out each site's rows, and the sites get fixed effects.
    n_jobs : int, default=None
        Fits to run at once. By default every core, or what ``joblib.parallel_config`` says. The
        numbers do not depend on it.
    progress : bool or "auto", default="auto"
        Whether to show a bar. "auto" shows one for long work in a terminal or a notebook.

    Returns
    -------
    dict
        For each treatment, a dictionary from each of ``model.params_names`` to its held-out
        predictions, of shape (n_obs, n_rep). Its attribute ``loss`` is a data frame of each one's
        ``rmse`` and, for a target of 0 and 1, ``log_loss``, to set beside another model's
        ``nuisance_loss``.

    Raises
    ------
    TypeError
        If ``model`` is of another class, a subclass included.
    AmbiguousDataError
        If a check finds that the estimate would probably be wrong.
    ValueError
        If ``data`` is not the model's; if it has more than 200 repeats; or if covariates name the
        clusters of an IRM or an IIVM, which cannot adjust for them.

    Warns
    -----
    HAPCWarning
        If positivity fails for a two-valued treatment or instrument; if a column has a stray
        value; or if one row decides a partially linear estimate.

    Notes
    -----
    ``model.sensitivity_benchmark`` fits a shorter model with the model's own learners, and credits
    the omitted columns with all the difference between the two fits. So pass it this function's
    predictions for the shorter model, in ``fit_args``, as below.

    For covariates with NaN, make the data with ``force_all_x_finite="allow-nan"``.

    **What is fitted.**

    - IRM has the fits of :func:`aipw`. On the same folds the estimates differ only by DoubleML's
      clipping of the propensity and its way of averaging.
    - IIVM has the same, with the instrument as the arm and the treatment as a second outcome. If
      one arm's treatment is constant, the other arm is fitted alone.
    - PLR with a two-valued treatment has IRM's fits, and ``ml_l`` is their mean, weighted by the
      propensity.
    - PLR with any other treatment fits ``ml_m``, then Y - θD at a rough θ, and again at the θ that
      results. ``ml_l`` is the last fit plus θ times ``ml_m``. Fitted apart, the two would err
      differently, which shrinks the estimate. A binary outcome is fitted directly, to stay a
      probability.
    - PLIV is as PLR, with the arms of the instrument if there is one and it has two values.

    Each of several treatments or instruments has its own fits. The other treatments are among its
    covariates unless ``use_other_treat_as_covariate=False``. For ``score="IV-type"``, ``ml_g`` is
    ``ml_l`` less the estimate times the treatment's fit, so both scores give nearly the same
    estimate. That one number comes from all the rows, as it does in DoubleML.

    **Overlap** is checked as in :func:`aipw`. With ``score="ATTE"``, only a lack of controls
    counts. Rows to which IRM's ``weights`` give zero are not checked, nor in PLR are those that
    have another dummy of the same treatment.

    **Clusters.** With two ``cluster_cols``, each fit's tuning holds out the one that best explains
    both its response and some covariate.

    **Sites.** In PLR and PLIV, each site's mean of every covariate is added (Mundlak, 1978), and
    each site's mean residual is added to the predictions. The standard error is still DoubleML's. A
    yes/no treatment's prediction can then fall a little outside 0 to 1; DoubleML warns of that, but
    does not divide by it. If no treatment or instrument varies within sites, their columns are left
    out, with a warning. If only some vary, that is an error.

    Examples
    --------
    >>> import numpy as np
    >>> from doubleml import DoubleMLData, DoubleMLPLR
    >>> from hapc_causal import PCHALClassifier, PCHALRegressor, doubleml_predictions
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, (300, 2))
    >>> d = rng.binomial(1, 0.2 + 0.6 * X[:, 0] ** 2)
    >>> data = DoubleMLData.from_arrays(X, 2 * d + 3 * X[:, 0] ** 2 + rng.normal(size=300), d)
    >>> model = DoubleMLPLR(data, PCHALRegressor(), PCHALClassifier(), n_folds=3)
    >>> model = model.fit(external_predictions=doubleml_predictions(model, data))
    >>> bool(1.5 < model.coef[0] < 2.5)
    True

    The second column is noise, and a benchmark without it says so:

    >>> short_data = DoubleMLData(data.data, "y", "d", ["X1"])
    >>> short = DoubleMLPLR(short_data, PCHALRegressor(), PCHALClassifier())
    >>> short = short.set_sample_splitting(model.smpls)
    >>> fit_args = {"external_predictions": doubleml_predictions(short, short_data)}
    >>> bool(model.sensitivity_benchmark(["X2"], fit_args)["cf_y"].iloc[0] < 0.05)
    True
    """
    options = replace(read_options(locals()).fitting, own_extensions=("directions",))
    allow, notes = read_allow(allow), Notes()
    given = DoubleMLInput(model, data, options.seed, notes)
    check_data(given, notes)
    warn_of(notes.warnings, allow)

    predictions, losses = DoubleMLPredictions(), {}
    for name in given.treatments:
        if not predictions or given.other_treatments(name):
            fitter = SplitFitter(given, name, options)
        equation = Equation(given, name, fitter)
        if not given.interactive:
            warn_of(equation.decisive_row())
        warn_of(positivity_cautions(given, name, equation), allow)
        targets = equation.finish(given.sites)
        predictions[name] = {key: equation.fits[key].T.copy() for key in model.params_names}
        for key in model.params_names:
            losses[name, key] = _losses(equation.fits[key], targets[key])
    table = pd.DataFrame(losses, index=["rmse", "log_loss"]).T
    predictions.loss = table.rename_axis(["treatment", "nuisance"])
    return predictions
