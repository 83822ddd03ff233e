"""The viewer: a page on which people inspect recordings, mark them and try settings."""
