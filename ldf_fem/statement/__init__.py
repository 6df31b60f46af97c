"""What a user asks for, as plain data."""
