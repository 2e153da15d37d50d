"""Study, dynamic data, conditions and certificate files."""
