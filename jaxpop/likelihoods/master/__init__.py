"""The master equation on a finite box of states, and the exact likelihood that it gives."""
