"""Coresets as bytes. The layouts are in docs/reference/stored-formats.md."""
