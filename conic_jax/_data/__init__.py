"""The one conversion of data: from whatever holds the user's numbers to plain arrays."""
