"""`save` and `load`: stores, tables, recipe files, atomic replacement and resuming."""
