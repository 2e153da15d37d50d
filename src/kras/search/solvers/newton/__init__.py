"""The method `newton`: interior-point steps that use the structure of the coupling cone."""
