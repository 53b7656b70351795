"""What a method returns: `Fit` and `Maximum`, their diagnostics, and their files."""
