"""What the DMS does within a step: trimming the sites, and dispatching its own batteries."""
