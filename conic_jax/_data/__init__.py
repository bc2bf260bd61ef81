"""The one door for data: from whatever holds the user's numbers to plain arrays."""
