"""The reader, which turns a file or a DataFrame into `Counts`."""
