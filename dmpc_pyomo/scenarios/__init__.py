"""Private: signals over time, from CSV, Excel and DataFrames."""

__all__: list[str] = []
