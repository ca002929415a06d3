"""The checks of how a flowsheet's rules use time."""
