"""Time and I/O around the market."""
