"""The stages of a posterior. Each takes `Knowledge`, and returns more with a `Verdict`."""
