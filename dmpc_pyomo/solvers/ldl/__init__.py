"""A sparse LDL' factorisation of symmetric matrices that need not be definite."""
