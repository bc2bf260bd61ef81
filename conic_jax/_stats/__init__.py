"""What follows from a minimum: errors, bands, profiles and statistics."""
