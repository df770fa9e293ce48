"""Where a controller can bring a tap to rest."""
