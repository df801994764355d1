"""What is known about each operation of a tape: its range over intervals, and a line that stays close to it."""
