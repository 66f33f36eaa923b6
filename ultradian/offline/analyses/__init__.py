"""The usual sleep statistics and the four papers' analyses.

Each takes the summaries of one group of recordings and fills a `Section`. `report.sections` lists them.
"""
