"""Reusable units, written in the public language only."""

__all__: list[str] = []
