"""Plans whose optimum lies on a kink."""
