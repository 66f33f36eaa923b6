"""EEG in text: any table of samples, and the tables that particular programs write."""
