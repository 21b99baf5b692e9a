"""What the estimators of a straight line with errors on both axes share."""
