"""Containers: text, HDF5, FITS and memory, as named columns. Nothing here knows what a column means."""
