"""`SONTransport`: its costs, its default weights and its plan by class."""
