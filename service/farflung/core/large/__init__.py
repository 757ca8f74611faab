"""Large selections: thousands of picks from all the points, with no summary and no matrix of their distances."""
