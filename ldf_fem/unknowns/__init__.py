"""What the minimiser varies for each kind of question, and the cost as a function of that."""
