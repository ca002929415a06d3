"""Figures drawn with Matplotlib. Import these modules only when a figure is wanted."""
