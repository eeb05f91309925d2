"""The pipeline: plan cells, measure them in rounds, and store the results or test them."""
