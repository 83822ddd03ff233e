"""The declaration of operations, recipes, and the methods paragraph."""
