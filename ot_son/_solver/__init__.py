"""From a validated problem to a certified solution."""
