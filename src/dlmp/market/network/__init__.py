"""Known networks: their data, their physics and the grid models `ac`, `socp` and `lindistflow`."""
