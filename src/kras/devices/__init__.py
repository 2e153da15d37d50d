"""Device models: one to a file, each with its parameters, f, h and its state at rest."""
