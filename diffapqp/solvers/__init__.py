"""The paper's method: a named solver with a reused workspace, and its backward passes."""
