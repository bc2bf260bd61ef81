"""What a fit returns, its report, and the numbers that its plots show."""
