"""Work on finished recordings: batch references, analyses, refits, training and validation."""
