"""One scenario in many cases, on the local cores or a cluster."""
