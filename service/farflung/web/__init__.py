"""HTTP: probes, Prometheus metrics, and the current answer."""
