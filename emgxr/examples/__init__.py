"""Public recordings for the tutorials, fetched on request."""
