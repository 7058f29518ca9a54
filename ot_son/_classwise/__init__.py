"""`SONClassTransport`: its cost models, assignment, confidence and coupling."""
