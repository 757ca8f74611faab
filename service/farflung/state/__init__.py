"""Checkpoints: their format, their files, and their chunks on the state topic."""
