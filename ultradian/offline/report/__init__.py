"""The report: `sections` runs the analyses, `page` lays them out, and `writer` writes the files."""
