"""What a user may ask, with a file for each kind of question."""
