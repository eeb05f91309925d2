"""Train a forecaster through the dispatch problems, with any method, and measure that."""
