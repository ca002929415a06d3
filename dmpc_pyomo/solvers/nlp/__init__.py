"""Nonlinear programs, and the general solvers that take them."""
