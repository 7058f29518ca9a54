"""What only old pickles need. Their results rest on it, so its arithmetic must not change."""
