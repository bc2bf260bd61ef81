"""From the user's arguments to a checked `Task`: the model, its parameters and the data."""
