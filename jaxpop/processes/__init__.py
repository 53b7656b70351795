"""Ways of advancing a state, one to a file."""
