"""From the user's objects to checked arrays."""
