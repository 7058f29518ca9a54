"""Dask, HDF5 and backed AnnData: their blocks, a sample of them, and the fit in parts."""
