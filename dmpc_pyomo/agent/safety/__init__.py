"""The safe move: inside the bounds, the rate limits and the limits that the inputs alone decide."""
