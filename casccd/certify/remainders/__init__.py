"""Proofs for all time that treat a loop as a linear one plus bounded remainders."""
