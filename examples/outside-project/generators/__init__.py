"""This project's own data."""
