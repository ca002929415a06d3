"""What each component of a flowsheet is, whose it is, and at which time."""
