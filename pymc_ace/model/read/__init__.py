"""What a model says: its variables, its runs, its inputs and their labels."""
