"""What is known without minimising: modes, approximations and exact solutions."""
