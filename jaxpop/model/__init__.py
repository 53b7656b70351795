"""What a user writes: rates, networks, models and designs."""
