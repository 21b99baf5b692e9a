"""The optimisers that the estimators share."""
