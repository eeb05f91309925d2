"""From stored results to numbers: each cell's values by round, and ratios with intervals."""
