"""From a scenario to the objects that run: the feeder, the sites, their controllers and the policy."""
