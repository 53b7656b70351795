"""Reading a column of times, be it of numbers, durations or dates."""
