"""The public fitting calls, each of which checks its arguments and names a list of stages."""
