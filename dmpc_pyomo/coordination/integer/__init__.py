"""Price coordination with on/off and staged inputs."""
