"""The posterior for other libraries' samplers, and their draws as a `Fit`."""
