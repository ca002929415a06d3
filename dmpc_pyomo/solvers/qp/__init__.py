"""Quadratic programs, by libraries."""
