"""Time and I/O around the market."""

__all__: list[str] = []
