"""Other people's models, as they are installed. A builder returns the model and the arguments of `decompose`."""
