"""solver="auto" and the exact adjoint. docs/fast-path.md explains the method."""
