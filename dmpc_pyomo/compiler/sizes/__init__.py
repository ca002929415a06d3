"""Starting values and guessed sizes. They steer the solvers, and never the verdict."""
