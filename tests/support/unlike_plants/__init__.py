"""Plants whose units all differ, as plain equations that Pyomo and CasADi can both read."""
