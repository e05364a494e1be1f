"""The world outside: feeders, loads, devices and participants."""

__all__: list[str] = []
