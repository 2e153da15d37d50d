"""The regulators of static var compensators."""
