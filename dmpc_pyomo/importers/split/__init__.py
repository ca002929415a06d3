"""Divides a model among subsystems."""
