"""One decoder per venue: what its frames and replies mean."""
