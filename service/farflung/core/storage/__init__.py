"""Coresets as bytes. The layouts are in docs/formats.md."""
