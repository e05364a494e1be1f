"""Distribution locational marginal prices from synchrophasor streams."""
