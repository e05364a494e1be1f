"""Nodes, the `GridModel` protocol, what is connected to a grid, and known networks."""

__all__: list[str] = []
