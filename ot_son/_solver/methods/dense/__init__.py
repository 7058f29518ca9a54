"""The two phases of method="spectral", which work with dense Laplacians."""
