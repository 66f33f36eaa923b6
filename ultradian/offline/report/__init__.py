"""Writing the results of `analyses` as report.html, results.json and tables."""
