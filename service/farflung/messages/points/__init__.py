"""The topic of points.

A `codec` (`json`, `arrow`, `framed`) reads one format. The `decoder` runs the codecs over a poll, and holds whatever
they read to the same `rules`. The `encoder` writes what they read.
"""
