"""Frames in, aligned samples out: MQTT payloads, recordings, C37.118 and the gateway."""

__all__: list[str] = []
