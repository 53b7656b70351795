"""The particle filter: its one step, its one loop, and the unbiased likelihood that it gives."""
