"""Distances, neighbours, graphs, the embedding and mappings, which both estimators use."""
