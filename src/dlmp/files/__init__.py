"""Users' files, in and out: tables, networks, schedules and results."""

__all__: list[str] = []
