"""What a market gains over a flat price: the alternatives, their power flows and the sums."""
