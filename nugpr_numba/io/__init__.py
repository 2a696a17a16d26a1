"""Files: saved models, and the tables that people bring."""
