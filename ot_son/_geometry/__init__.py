"""Distances, costs, neighbours, graphs and cells."""
