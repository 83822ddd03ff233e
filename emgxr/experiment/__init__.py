"""Epochs, cycles, normalisation and bursts."""
