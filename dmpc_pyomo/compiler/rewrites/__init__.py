"""Rewrites of a problem, each with its way back: scenario trees, kinks and integers."""
