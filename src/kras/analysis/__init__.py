"""What a certificate answers: load ranges, screening, extraction and responses."""
