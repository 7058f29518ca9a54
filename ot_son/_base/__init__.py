"""What the functions and the estimators share."""
