"""State estimation by weighted least squares."""
