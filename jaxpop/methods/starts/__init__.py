"""Finding where the posterior lies, so that no user has to supply a start or a scale."""
