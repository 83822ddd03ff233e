"""Events: reading them, and finding the recordings that they belong to."""
