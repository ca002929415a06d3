"""Reads the time in a pyomo.dae model."""
