"""Flowsheets generated from plain Pyomo models, and the way back to those models."""

__all__: list[str] = []
