"""What one region holds: sweeps, sections and their axes."""
