"""The dispatch problem: what a controller is shown, and what it is asked to minimise."""
