"""The parts of the robust gain."""
