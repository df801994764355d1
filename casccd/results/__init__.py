"""What casccd hands back, each with the tables and sentences that show it."""
