"""The steps of `SONCoclustering`, each in a file."""
