"""What a report shows of each kind of experiment, as `Figure` and `Table` objects."""
