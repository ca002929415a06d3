"""Sparse factorisations of Newton systems."""
