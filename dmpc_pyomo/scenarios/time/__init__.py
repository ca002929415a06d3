"""The time column of a scenario."""
