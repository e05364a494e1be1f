"""Windows of aligned samples in, grid models out."""
