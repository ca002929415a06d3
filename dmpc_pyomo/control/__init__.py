"""Private: `solve`, `Controller` and `Agent`, and the control loop that takes a sample for them."""

__all__: list[str] = []
