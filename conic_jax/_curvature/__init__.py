"""The model's B, as linear algebra. Each is a pytree, and `kinds` says what is asked of it."""
