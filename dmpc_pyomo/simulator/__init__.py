"""Private: a flowsheet's equations of motion, integrated over one sample."""

__all__: list[str] = []
