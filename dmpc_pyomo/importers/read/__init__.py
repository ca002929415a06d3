"""Reads a Pyomo model into quantities and relations."""
