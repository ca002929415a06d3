"""The flowsheet at one instant, for simulators, estimators and the safe move."""
