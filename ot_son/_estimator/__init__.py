"""The estimators' base class, and the containers of their inputs and results."""
