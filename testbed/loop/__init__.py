"""The co-simulation loop: limits, dispatch, power flow, and the record of them."""
