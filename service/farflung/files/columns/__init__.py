"""What a table's columns mean, and how their cells become points. `parser` puts the others together."""
