"""The parts of continuous-time LQ coordination."""
