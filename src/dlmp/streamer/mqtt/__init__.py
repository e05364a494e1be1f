"""MQTT: the client, a market's topics, and the payloads on them."""
