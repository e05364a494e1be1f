"""One clearing after another, as a list of stages. No sockets."""

__all__: list[str] = []
