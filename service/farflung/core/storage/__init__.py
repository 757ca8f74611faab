"""Coresets as bytes. docs/reference/stored-formats.md lists the formats and their versions."""
