"""Studies that open and close branches: outages, and the configuration with the least losses."""
