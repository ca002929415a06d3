"""Expressions as lists of operations."""
