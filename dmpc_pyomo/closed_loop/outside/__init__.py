"""A plant that is not a flowsheet: the user's own simulator, or an FMU."""
