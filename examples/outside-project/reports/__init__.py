"""This project's own reporting."""
