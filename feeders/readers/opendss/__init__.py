"""OpenDSS circuits. OpenDSS runs the script and works out each element's admittances; our engine solves them."""
