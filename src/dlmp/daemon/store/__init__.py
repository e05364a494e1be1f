"""What outlives the daemon: the ledger, the state that resumes it, and recordings."""
