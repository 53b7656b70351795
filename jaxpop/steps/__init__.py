"""A step in one form, however it was written: its draws, and the arithmetic between them."""
