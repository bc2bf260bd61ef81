"""What a solver is given: an objective, its constraints and a box."""
