"""Convex programs as matrices, and the one route to their checked optimum."""
