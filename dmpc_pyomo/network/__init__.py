"""Private: independent agents and their coordinator, over MQTT."""

__all__: list[str] = []
