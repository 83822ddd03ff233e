"""From one file to a `Recording`, access to files, and the reader of small tables."""
