"""Readers of users' files: QPs (`qp`), grids (`matpower`) and time series (`profile`)."""
