"""Participants, policies, solvers and prices. No clock and no sockets."""

# What a policy builds with is in the modules that docs/policies.md names.
__all__: list[str] = []
