"""Compiles one of each group of like subsystems, and makes the others from it."""
