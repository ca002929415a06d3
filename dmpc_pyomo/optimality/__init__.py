"""The check behind `converged`. It knows no solver, and shares no tolerance or scale with one."""

__all__: list[str] = []
