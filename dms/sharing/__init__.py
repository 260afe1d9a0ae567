"""Rules for sharing the headroom between sites."""
