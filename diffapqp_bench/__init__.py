"""The way in for outside code, under a name that no project's own packages collide with."""
