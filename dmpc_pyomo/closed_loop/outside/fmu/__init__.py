"""An FMU as the plant. Only `plant.py` may be imported without FMPy."""
