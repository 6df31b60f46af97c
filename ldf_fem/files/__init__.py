"""Case files, profile tables and stored results."""
