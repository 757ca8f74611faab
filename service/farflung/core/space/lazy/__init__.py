"""Gaps that are measured only for as long as their rows matter."""
