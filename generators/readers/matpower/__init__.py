"""MATPOWER cases. `case` checks the tables, which `statements` parses from a `.m` file."""
