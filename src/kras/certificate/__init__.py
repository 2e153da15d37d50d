"""What a certificate holds: its matrices, its pieces, its claims and their evidence."""
