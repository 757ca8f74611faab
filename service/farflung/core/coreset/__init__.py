"""Summaries of a stream, from which a search gives nearly the answer that all the points would."""
