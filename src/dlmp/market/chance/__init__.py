"""Chance-constrained prices, after Mieth and Dvorkin, and the price of variability."""

from dlmp.market.chance.response import best_response

__all__ = ["best_response"]
