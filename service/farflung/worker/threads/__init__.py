"""One module for each of the service's threads."""
