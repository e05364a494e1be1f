"""Participants, policies, solvers and prices. No clock and no sockets."""
