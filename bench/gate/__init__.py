"""The performance gate, the proof that it can fail, and the project's performance targets."""
