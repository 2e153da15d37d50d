"""What moves the point whose voltage an exciter holds."""
