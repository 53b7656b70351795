"""The ways of moving particles with an eye on the counts to come."""
