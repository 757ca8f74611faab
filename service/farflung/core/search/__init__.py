"""From the points that a summary holds to an answer."""
