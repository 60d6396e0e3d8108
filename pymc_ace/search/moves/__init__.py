"""The moves that a plan is made of: all that a step adds to the paper."""
