"""Running a site: the plant, its record, and the driver that asks the controller."""
