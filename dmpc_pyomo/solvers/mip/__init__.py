"""Mixed-integer programs."""
