"""The search: scaling, starts, the nonlinear program, IPOPT, the SQP baseline, and diagnosis of infeasibility."""
