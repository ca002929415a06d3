"""A subsystem's local problem: its solve, its sensitivities and its interior-point steps."""
