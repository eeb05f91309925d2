"""The measuring: methods, sweeps, training and the command line."""

__all__: list[str] = []
