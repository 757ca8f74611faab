"""A user's file as batches of points. `select` and `publish` read through here."""
