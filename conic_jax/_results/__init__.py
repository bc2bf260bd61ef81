"""What a fit returns: the `Fit`, its report and tables, and the numbers that its plots show."""
