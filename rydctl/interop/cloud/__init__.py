"""Billed cloud tasks: idempotent submission, a persistent ledger, and recovery of results."""
