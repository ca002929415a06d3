"""Private: problems compiled to CasADi, their solvers and their sensitivities."""

__all__: list[str] = []
