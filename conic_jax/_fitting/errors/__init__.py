"""Standard errors, confidence bands and profile intervals, of a fit or of any likelihood."""
