"""Operators who clear their own networks, and agree on what crosses the ties between them."""
