"""The rival that IPOPT is measured against: SQP with finite differences."""
