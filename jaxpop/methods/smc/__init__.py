"""Samplers that weigh draws, and so give the evidence: `smc2`, `sis` and `sir`."""
