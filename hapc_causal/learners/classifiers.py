"""The logistic forms of PCHAR and PCHAL."""

from hapc_causal.learners.base import Classifier
from hapc_causal.learners.docs import documented
from hapc_causal.learners.penalised import PenalisedLearner


@documented
class PCHARClassifier(Classifier, PenalisedLearner):
    """Logistic ridge regression on the highly adaptive kernel's principal components.

    Minimises the mean log loss plus ``alpha |b|^2 / 2``, with a free intercept. With more than
    two classes each is fitted against the rest, at one penalty, and the probabilities are
    normalised.

    Parameters
    ----------
    {max_degree}
    {n_components}
    {alpha}
    {tuning}
    {basis}
    {n_landmarks}
    {cv}
    {random_state}
    {n_jobs}

    Attributes
    ----------
    {classes_}
    {tuned}
    {alpha_}
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHARClassifier
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> PCHARClassifier().fit(X, X[:, 0] > 0.5).predict([[0.1, 0.5], [0.9, 0.5]])
    array([False,  True])
    """

    _method = "ridge"


@documented
class PCHALClassifier(Classifier, PenalisedLearner):
    """Logistic lasso regression on the highly adaptive kernel's principal components.

    Minimises the mean log loss plus ``alpha sum(|b|)``, with a free intercept. With more than
    two classes each is fitted against the rest, at one penalty, and the probabilities are
    normalised.

    Parameters
    ----------
    {max_degree}
    {n_components}
    {alpha}
    {tuning}
    {basis}
    {n_landmarks}
    {cv}
    {random_state}
    {n_jobs}

    Attributes
    ----------
    {classes_}
    {tuned}
    {alpha_}
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHALClassifier
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> PCHALClassifier().fit(X, X[:, 0] > 0.5).predict([[0.1, 0.5], [0.9, 0.5]])
    array([False,  True])
    """

    _method = "lasso"
