"""The scikit-learn estimators, which check what a user passes and shape what comes back."""
