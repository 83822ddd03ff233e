"""`export`: one file a recording, in formats that other programs read."""
