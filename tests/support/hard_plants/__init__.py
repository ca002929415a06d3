"""Plants that are hard to start from cold. `vehicles` and `cstr_cascade` are built in."""
