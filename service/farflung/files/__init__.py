"""A user's file as batches of points, for `select` and `publish`.

`formats` cut a file into chunks of rows, `columns` read points out of those, and `source` drives both. `saving` writes
the chosen rows.
"""
