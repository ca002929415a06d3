"""The data of a problem over the samples of its horizon."""
