"""The problems: random QPs and LPs, dispatch models, and files."""
