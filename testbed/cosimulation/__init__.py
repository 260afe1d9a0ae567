"""Sites that run as processes of their own, over HELICS. docs/cosimulation.md gives the messages."""
