"""Induction motors."""
