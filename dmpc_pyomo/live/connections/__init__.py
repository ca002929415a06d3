"""A plant's server, over OPC UA or MQTT."""
