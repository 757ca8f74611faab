"""The mathematics. Nothing here touches a file, a socket or a clock.

From the bottom up: `data`; `distances`, `matroids` and `objectives`; the `problem` that they make up; `query`, which
solves it; `coreset`, which shrinks a stream for that search; and `storage`. Terms: docs/concepts/glossary.md.
"""
