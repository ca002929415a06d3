"""Private: tables, files, plots and reports."""

__all__: list[str] = []
