"""The released path of `schemas`."""
