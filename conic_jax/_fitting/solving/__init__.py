"""Running the solver on a task, from one start or from several."""
