"""The estimators' base class, and their handling of lazy arrays."""
