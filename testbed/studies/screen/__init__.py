"""One scenario on many networks, ranked."""
