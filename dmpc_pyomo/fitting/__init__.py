"""A flowsheet set against a plant's records: its parameters fitted, and its predictions checked."""
