"""Public functions that join several layers. Each module loads only what its functions need."""
