"""The scikit-learn estimators, order selection and the library."""
