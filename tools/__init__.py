"""Contributors' tools. They run from a clone, and are not in the wheel."""
