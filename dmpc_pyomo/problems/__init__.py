"""Private: a flowsheet as local problems and couplings, with the way back to the user's names."""

__all__: list[str] = []
