"""Problem files. `formats.read_problem` reads any of them as a `RangedQP`."""
